import mpmath
import numpy as np
import pytest
from common import METAL, reference
from scipy.ndimage import minimum_filter

from sensitivity import gradients
from spotinv_jax import (
    PAPER_EXAMPLE,
    Params,
    Status,
    cost_curve,
    fixed_policy_cost,
    price_ceiling,
    solve,
)
from spotinv_jax.paper import printed_residuals


@pytest.mark.parametrize(
    "row", reference("closed_form"), ids=lambda row: f"{row['model']}: {row['name']}"
)
def test_reference_values_and_gradients(row):
    g = gradients(Params(**row["params"]), model=row["model"])
    for output in ("s", "S", "cost"):
        assert getattr(g.solution, output) == pytest.approx(row[output], rel=1e-7)
        assert g.jacobian[output] == pytest.approx(row["gradients"][output], rel=1e-7, abs=0)


@pytest.mark.parametrize("change", [{"y_bar": 12.0}, {"stock": 10.0}])
def test_paper_says_when_it_has_no_solution(change):
    solution = solve(PAPER_EXAMPLE.replace(**change), "paper")
    assert solution.status == Status.NO_SOLUTION
    assert np.isnan([solution.s, solution.S, solution.cost]).all()


def test_paper_gives_sulems_policy_without_drift():
    sulem = solve(PAPER_EXAMPLE, "sulem")
    paper = solve(PAPER_EXAMPLE.replace(mu=0, stock=sulem.S), "paper")
    assert (paper.s, paper.S) == pytest.approx((sulem.s, sulem.S), rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("mu", "y_bar"), [(-0.02, 3.0), (-0.04, 1.0), (-0.03, 6.0)])
def test_paper_finds_the_distant_minimum_of_a_falling_price(mu, y_bar):
    item = PAPER_EXAMPLE.replace(mu=mu, y_bar=y_bar)
    s, S = np.ix_(np.linspace(-25, 0, 501), np.linspace(0, 15, 301))
    _, gap = printed_residuals(item, s, S)
    ((i, j),) = np.argwhere((gap == minimum_filter(gap, 3))[1:-1, 1:-1]) + 1
    solution = solve(item, "paper")
    assert (solution.s, solution.S) == pytest.approx((s[i, 0], S[0, j]), abs=0.1)


def test_sulem_tends_to_the_economic_order_quantity():
    solution = solve(METAL.replace(alpha=1e-9), "sulem")
    quantity = np.sqrt(2 * 500 * 1000 * (1 / 200 + 1 / 4000))
    assert solution.order_quantity == pytest.approx(quantity, rel=1e-7)
    assert solution.s == pytest.approx(-quantity * 200 / 4200, rel=1e-7)


def test_sulem_keeps_its_digits_when_the_fixed_cost_is_tiny():
    item = METAL.replace(fixed_cost=1e-4)
    solution = solve(item, "sulem")
    with mpmath.workdps(50):
        g, p, q, y, alpha, K = map(mpmath.mpf, (1000, 4000, 200, 8000, 0.08, 1e-4))

        def conditions(s, S):
            def u(x):  # equation (4.28)
                r, fade = (q if x >= 0 else -p), mpmath.exp(-alpha * x / g)
                lead = ((q + alpha * y) * mpmath.exp(alpha * S / g) - q) * g / alpha**2
                return lead * fade + r * x / alpha + r * g / alpha**2 * (fade - 1)

            return mpmath.diff(u, s) + y, u(s) - K - y * (S - s) - u(S)

        s, S = mpmath.findroot(conditions, (1.1 * solution.s, 1.1 * solution.S))
    assert (solution.s, solution.S) == pytest.approx((float(s), float(S)), rel=1e-10)


def test_sulems_cost_is_that_of_its_policy_at_every_stock():
    item, stocks = PAPER_EXAMPLE.replace(mu=0.0), np.array([-2, -0.3, 0, 0.4, 5])
    solution = solve(item, "sulem")
    expected = fixed_policy_cost(item.replace(stock=stocks), solution.s, solution.S)
    np.testing.assert_allclose(cost_curve(item, stocks, "sulem"), expected, rtol=1e-12)


def test_sulem_never_orders_from_p_over_alpha():
    assert price_ceiling(PAPER_EXAMPLE, "sulem") == pytest.approx(10)
    solution = solve(PAPER_EXAMPLE.replace(y_bar=10.0, stock=0), "sulem")
    assert solution.status == Status.NO_ORDER
    assert solution.cost == pytest.approx(0.2 * 0.2 / 0.02**2)
