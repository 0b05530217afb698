"""The paper's formulas, against the forms in which it prints them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import exp

from sensitivity import gradients, sweep
from spotinv_jax import PAPER_EXAMPLE, Status, cost_curve, newton, paper, solve

g, p, q, K, alpha, mu, y, S_bar = 0.2, 0.2, 0.04, 0.14, 0.02, 0.015, 3.0, 0.586
POLICIES = [paper.PUBLISHED_POLICY, (-0.6, 0.9)]


@pytest.mark.parametrize(("s", "S"), POLICIES)
def test_residuals_are_those_printed_in_section_5(s, S):
    t, T = (S - s) / g, (S_bar - s) / g
    brace = alpha * (1 + (exp(mu * t) - 1) * (exp(mu * T - alpha * t) + 1))
    shared = q / g * (S - g / alpha) + alpha * K / g
    pasting = p / g * s + shared - y * exp(mu * T) + (y + q / alpha) * exp(alpha * (T - t))
    pasting += y * t * (brace + mu * exp(mu * T - alpha * t))
    gap = (
        -(y + q / alpha) * (1 - exp(-alpha * t)) * exp(alpha * T) + p / g * (s - g / alpha) + shared
    )
    gap += (p + q) / alpha * exp(-alpha * s / g) + y * t * (
        brace - mu * exp(mu * T) * (1 - exp(-alpha * t))
    )
    assert paper.printed_residuals(PAPER_EXAMPLE, s, S) == pytest.approx((pasting, gap), rel=1e-10)


@pytest.mark.parametrize(("s", "S"), POLICIES)
def test_residuals_are_those_printed_in_theorem_1(s, S):
    y_s, t, T, c = 3.2, (S - s) / g, (S_bar - s) / g, g / alpha
    carried = q / alpha * (S - c) + c * (y + q / alpha) * exp(alpha * (T - t)) + K
    bought = y_s * exp((mu - alpha) * t)
    first = c * (p / g * s - y_s) + carried
    first += (bought + (1 - mu / alpha) * (y_s - y * exp(mu * T - alpha * t))) * (S - s)
    D = (
        p / alpha * (s - c)
        + q / alpha * (S_bar - c) * exp(alpha * T)
        + c / alpha * (p + q) * exp(-s / c)
    )
    second = c * (q / g * S_bar + y) * exp(alpha * T) - carried - D
    second -= (bought + y * exp(mu * T) * (1 - mu / alpha) * (1 - exp(-alpha * t))) * (S - s)
    assert paper.observed_residuals(PAPER_EXAMPLE, s, S, y_s) == pytest.approx(
        (first, second), rel=1e-10
    )


@pytest.mark.parametrize("x", [-0.1, 0.3])
def test_cost_is_that_printed_in_lemma_1(x):
    (s, S), y_x, c = paper.PUBLISHED_POLICY, 2.5, g / alpha
    t, T = (x - s) / g, (S_bar - s) / g
    L = q / alpha * (x - c) if x >= 0 else -p / alpha * (x - c) - c / alpha * (p + q) * exp(-x / c)
    steady = (c * (q / g * S_bar + y) - q / alpha * (S_bar - c)) * exp(alpha * (T - t)) + L
    spread = y_x * exp((mu - alpha) * t) - (1 - mu / alpha) * y * exp(mu * T - alpha * t)
    assert paper.constant_price_cost(PAPER_EXAMPLE, x) == pytest.approx(steady, rel=1e-12)
    assert paper.cost(PAPER_EXAMPLE, s, S, x, y_x) == pytest.approx(
        steady + spread * (S - s), rel=1e-12
    )


@pytest.mark.slow
def test_newton_finds_no_root_of_the_printed_system(x64):
    def printed(x, _):
        return jnp.stack(paper.printed_residuals(PAPER_EXAMPLE, *x)), None

    starts = np.random.default_rng(0).uniform([-1, 0], [0, 1], (200, 2))
    starts[0] = paper.PUBLISHED_POLICY
    find = jax.vmap(lambda x: newton.find_root(newton.by_autodiff(printed, None), x, 1e-10))
    assert not jax.jit(find)(starts).converged.any()


def test_the_published_policy_is_the_minimum_of_the_gap():
    solution = solve(PAPER_EXAMPLE, "paper")
    assert (solution.s, solution.S) == pytest.approx(paper.PUBLISHED_POLICY, abs=0.006)
    _, least = paper.printed_residuals(PAPER_EXAMPLE, solution.s, solution.S)
    _, around = paper.printed_residuals(
        PAPER_EXAMPLE, *np.ix_(np.linspace(-1, 0), np.linspace(0, 1))
    )
    assert least == pytest.approx(0.0079292, abs=5e-8)
    assert around.min() > least


def test_the_trends_of_figure_3():
    result = sweep(PAPER_EXAMPLE, "paper", mu=np.linspace(0.01, 0.02, 6))
    assert (np.diff(result.s) > 0).all()
    assert (np.diff(result.S) < 0).all()


def test_theorem_1_returns_the_root_with_the_smaller_S():
    solution = paper.solve_at_observed_price(PAPER_EXAMPLE, 3.0)
    assert (solution.s, solution.S) == pytest.approx((-0.433835, 0.365591), abs=1e-6)
    assert paper.observed_residuals(PAPER_EXAMPLE, -0.430231, 0.796570, 3.0) == pytest.approx(
        (0, 0), abs=1e-5
    )


def test_theorem_1_has_no_root_at_the_expected_price():
    expected = y * exp(mu * (S_bar + 0.17) / g)
    assert paper.solve_at_observed_price(PAPER_EXAMPLE, expected).status == Status.NO_SOLUTION
    with pytest.raises(ValueError, match="y_s is -1"):
        paper.solve_at_observed_price(PAPER_EXAMPLE, -1)


@pytest.mark.slow
def test_theorem_1_is_differentiable(x64):
    def S(y_s):
        return paper.solve_at_observed_price(PAPER_EXAMPLE, y_s).S

    assert jax.grad(S)(3.0) == pytest.approx(float(S(3 + 1e-6) - S(3 - 1e-6)) / 2e-6, rel=1e-6)


def test_remark_2():
    item, S, y_s = PAPER_EXAMPLE.replace(mu=alpha), 0.4, 2.99
    printed = g * (y + q / alpha) * exp(alpha * (S_bar - S) / g) - g * (y_s + q / alpha)
    printed = (printed + (q + alpha * y_s) * S + alpha * K) / (alpha * y_s - p)
    assert paper.remark_2_reorder_point(item, S, y_s) == pytest.approx(printed, rel=1e-10)
    solution = paper.solve_at_observed_price(item, 2.95)
    assert paper.remark_2_reorder_point(item, solution.S, 2.95) == pytest.approx(
        solution.s, rel=1e-9
    )


def test_proposition_1_holds_down_to_its_threshold_price():
    x = np.linspace(-0.17, S_bar, 9)
    threshold = (1 - mu / alpha) * y * exp(mu * (S_bar - x) / g)
    floor = paper.constant_price_cost(PAPER_EXAMPLE, x)
    assert (paper.cost(PAPER_EXAMPLE, -0.17, 0.231, x, 1.01 * threshold) > floor).all()
    assert (paper.cost(PAPER_EXAMPLE, -0.17, 0.231, x, 0.99 * threshold) < floor).all()


@pytest.mark.parametrize("x", [-0.1, S_bar])
def test_proposition_2_at_a_fixed_policy(x, x64):
    s, S = paper.PUBLISHED_POLICY
    t, T = (x - s) / g, (S_bar - s) / g
    printed = {
        "y_bar": g / alpha * exp(alpha * (T - t)) * (1 + mu / g * exp((mu - alpha) * T) * (S - s)),
        "mu": y / alpha * exp(mu * T - alpha * t) * (S - s) * (1 + mu * T),
    }
    automatic = jax.grad(paper.cost)(PAPER_EXAMPLE, s, S, x)
    assert {"y_bar": automatic.y_bar, "mu": automatic.mu} == pytest.approx(printed, rel=1e-12)
    assert paper.fixed_policy_derivatives(PAPER_EXAMPLE, s, S, x) == pytest.approx(
        printed, rel=1e-12
    )


def test_total_derivatives_differ_from_those_at_a_fixed_policy():
    total = gradients(PAPER_EXAMPLE, model="paper")
    fixed = paper.fixed_policy_derivatives(PAPER_EXAMPLE, total.solution.s, total.solution.S, S_bar)
    assert fixed["mu"] > 2 * total.jacobian["cost"]["mu"] > 0


def test_the_cost_curve_is_5_2_with_the_previous_level_held():
    solution, x = solve(PAPER_EXAMPLE, "paper"), np.array([-0.1, 0.2, S_bar])
    expected = paper.cost(PAPER_EXAMPLE, solution.s, solution.S, x)
    np.testing.assert_allclose(cost_curve(PAPER_EXAMPLE, x, "paper"), expected, rtol=1e-12)


def test_conditions_are_diagnostics_and_do_not_block_a_solve():
    assert all(condition.holds for condition in paper.conditions(PAPER_EXAMPLE, -0.17, 0.231))
    slow = PAPER_EXAMPLE.replace(mu=0.01)
    found = paper.conditions(slow, -0.17, 0.231)
    assert [condition.holds for condition in found] == [False, True, False]
    assert str(found[0]) == "(2.2) mu y > q: fails (0.03 against 0.04)"
    assert solve(slow, "paper").ok
