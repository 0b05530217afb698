import jax
import numpy as np
import pytest
from common import METAL

from sensitivity import gradients
from spotinv_jax import (
    PAPER_EXAMPLE,
    fixed_policy_cost,
    policy_curve,
    price_ceiling,
    simulate,
    solve,
)
from spotinv_jax.fields import BASIC_FIELDS

pytestmark = pytest.mark.slow
# Allowed for checking the curve at intervals, and for interpolating it: see docs/accuracy.md.
TIME_STEP_BIAS = 3e-4


def precisely(item, policy, paths=40_000, **options):
    return simulate(item, policy, paths=paths, antithetic=True, **options)


@pytest.fixture(scope="module")
def curve():
    prices = price_ceiling(PAPER_EXAMPLE) * (1 - np.linspace(0.995, 0, 120) ** 2)
    return policy_curve(PAPER_EXAMPLE, prices)


@pytest.mark.parametrize(
    ("item", "policy"),
    [
        (PAPER_EXAMPLE, (-0.27, 0.86)),
        (PAPER_EXAMPLE.replace(stock=-2.0, mu=-0.01), (-3.0, -1.0)),
        (PAPER_EXAMPLE.replace(stock=0.0), (0.5, 4.0)),
        (METAL, (-60.0, 400.0)),
    ],
)
def test_a_fixed_policy_costs_what_the_closed_form_says(item, policy):
    exact, found = fixed_policy_cost(item, *policy), simulate(item, policy, key=jax.random.key(1))
    assert 0 < found.standard_error < 0.01 * exact
    assert found.cost == pytest.approx(exact, abs=4 * found.standard_error)
    assert sum(found.breakdown.values()) == pytest.approx(found.cost)
    assert precisely(item, policy, paths=4).cost == pytest.approx(exact, rel=2e-5)


def test_the_standard_error_is_the_scatter_between_seeds():
    runs = [simulate(PAPER_EXAMPLE, (-1.0, 3.0), key=seed, paths=200) for seed in range(60)]
    assert np.std([run.cost for run in runs]) == pytest.approx(runs[0].standard_error, rel=0.3)


def test_the_optimal_curve_costs_what_the_solver_says_part_by_part(curve):
    found, g = (
        precisely(PAPER_EXAMPLE, curve, time_step=0.18),
        gradients(PAPER_EXAMPLE, BASIC_FIELDS),
    )
    cost = g.solution.cost
    assert found.standard_error < 2e-3 * cost
    assert found.cost == pytest.approx(cost, abs=3 * found.standard_error + TIME_STEP_BIAS * cost)
    parts = {
        "ordering": "fixed_cost",
        "holding": "holding_cost",
        "shortage": "shortage_cost",
        "purchase": "y_bar",
    }
    assert sum(g.elasticity["cost"][field] for field in parts.values()) == pytest.approx(1)
    # Late orders move cost between the parts, in proportion to the time step.
    coarse = precisely(PAPER_EXAMPLE, curve, time_step=4 * 0.18)
    for part, field in parts.items():
        limit = (4 * found.breakdown[part] - coarse.breakdown[part]) / 3
        assert limit == pytest.approx(g.elasticity["cost"][field] * cost, rel=0.03)


@pytest.mark.parametrize(
    ("s", "S", "prices"), [(3, 1, 1), (1, 0.3, 1), (1, 2.5, 1), (1, 1, 0.7), (1, 1, 1.4)]
)
def test_a_perturbed_curve_costs_more(curve, s, S, prices):
    perturbed = curve.replace(s=s * curve.s, S=S * curve.S, prices=prices * curve.prices)
    found = precisely(PAPER_EXAMPLE, perturbed, paths=8000)
    assert found.cost - 3 * found.standard_error > solve(PAPER_EXAMPLE).cost


def test_the_papers_policy_costs_more():
    found = simulate(PAPER_EXAMPLE, solve(PAPER_EXAMPLE, "paper"))
    assert found.cost - 3 * found.standard_error > solve(PAPER_EXAMPLE).cost


def test_the_sample_path_follows_the_policy():
    assert simulate(PAPER_EXAMPLE, (-0.2, 0.8), paths=4).path is None
    time, price, stock = simulate(PAPER_EXAMPLE, (-0.2, 0.8), paths=4, sample_path=True).path
    assert (time[0], price[0], stock[0]) == pytest.approx((0, 3, 0.586))
    assert (stock.min(), stock.max()) == pytest.approx((-0.2, 0.8), abs=0.011)
    assert np.std(np.diff(np.log(price))) / np.sqrt(time[1]) == pytest.approx(0.12, rel=0.06)


@pytest.mark.parametrize(
    ("change", "policy", "options", "message"),
    [
        ({}, (1, 0), {}, "below its S"),
        ({}, "optimal", {}, "policy must be"),
        ({}, ([1, 2], [np.nan, -1], [np.nan, 1]), {}, "must be finite"),
        ({}, (-1, 1), {"paths": 0}, "paths is 0"),
        ({}, (-1, 1), {"time_step": -1}, "time_step is -1"),
        ({"mu": 0.02}, (-1, 1), {}, "infinite"),
    ],
)
def test_bad_input_is_named(change, policy, options, message):
    with pytest.raises(ValueError, match=message):
        simulate(PAPER_EXAMPLE.replace(**change), policy, **options)


def test_fixed_policy_cost_at_its_edges():
    assert fixed_policy_cost(PAPER_EXAMPLE.replace(mu=0.02), -1, 1) == np.inf
    assert np.isnan(fixed_policy_cost(PAPER_EXAMPLE, np.array([-1, 2]), 1)).tolist() == [
        False,
        True,
    ]
    with pytest.raises(ValueError, match="s below S"):
        fixed_policy_cost(PAPER_EXAMPLE, 1, 1)
