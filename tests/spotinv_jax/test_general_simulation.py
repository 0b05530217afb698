"""The general engine against simulation, on items where ordering and storage cost a lot."""

import numpy as np
import pytest
from common import METAL, general_case

from sensitivity import sweep
from spotinv_jax import fill_rate, fixed_policy_cost, price_ceiling, simulate

pytestmark = pytest.mark.slow
HEAVY = general_case("heavy discounting, everything")
BARE = HEAVY.replace(
    lead_time=None, demand_sd=None, capacity=None, reversion_rate=None, long_run_price=None
)
ITEMS = {
    "lead time": BARE.replace(lead_time=0.6),
    "lumps": BARE.replace(demand_sd=4.0),
    "capacity": BARE.replace(capacity=2.0, stock=6.0),
    "reversion": BARE.replace(reversion_rate=2.0, long_run_price=1.6),
    "everything": HEAVY,
}


@pytest.mark.parametrize("name", ITEMS)
def test_the_optimal_curve_costs_what_the_solver_says(name):
    item = ITEMS[name]
    ceiling = price_ceiling(item)
    prices = np.sort([*np.geomspace(0.08, 0.97 * ceiling, 24), item.y_bar, 1.01 * ceiling])
    curve = sweep(item, wrt=(), y_bar=prices)
    cost = curve.cost[prices == item.y_bar].item()
    found = simulate(item, (prices, curve.s, curve.S), paths=3000, time_step=0.004)
    assert found.standard_error < 0.01 * cost
    assert found.cost == pytest.approx(cost, abs=3 * found.standard_error)


@pytest.mark.parametrize("name", ITEMS)
def test_a_fixed_policy_costs_what_the_solver_says(name):
    found = simulate(ITEMS[name], (-0.5, 2.0), paths=3000)
    exact = fixed_policy_cost(ITEMS[name], -0.5, 2.0)
    assert found.standard_error < 0.02 * exact
    assert found.cost == pytest.approx(exact, abs=3 * found.standard_error)


@pytest.mark.parametrize(
    ("change", "s", "S", "expected"),
    [
        ({"lead_time": 0.05, "demand_sd": 100.0}, 50.564, 104.65, 0.8129),
        ({"lead_time": 0.05}, 40.0, 90.0, 0.8),
        ({"demand_sd": 100.0}, 0.0, 15.0, 0.75),
    ],
)
def test_the_fill_rate_is_the_share_met_from_the_shelf(change, s, S, expected):
    item = METAL.replace(stock=S, **change)
    assert fill_rate(item, s, S) == pytest.approx(expected, abs=5e-5)
    found = simulate(item, (s, S), paths=200, horizon=40.0)
    assert found.fill_rate == pytest.approx(expected, abs=2e-3)


def test_a_policy_that_does_not_fit_the_store_is_refused():
    for function in (
        lambda *policy: simulate(HEAVY, policy),
        lambda *x: fixed_policy_cost(HEAVY, *x),
    ):
        with pytest.raises(ValueError, match="store allows at most 11"):
            function(1.0, 12.0)


def test_countless_lumps_are_refused():
    with pytest.raises(ValueError, match="Leave demand_sd out"):
        simulate(METAL.replace(demand_sd=0.01), (0.0, 40.0))
