"""`with_service_level`: the shortage cost that a service level implies."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from sensitivity.decisions.rows import in_batches, one_by_one
from spotinv_jax import Params, Status, fill_rate
from spotinv_jax.extend import (
    DEFAULT_RESOLUTION,
    Numeric,
    RowSolver,
    as_float64,
    first_root,
    float64_params,
    is_traced,
    pose,
)
from spotinv_jax.fields import NO_LIMIT

# Multiples of the newsvendor's shortage cost to try. Below the first, the search bisects.
_FACTORS = np.array([0.7, 2.0, 8.0, 100.0, 1e5])
_LOWEST = 1e-3

WITHOUT_DRIFT = (
    "Buying ahead of the rising price meets the service level at any shortage cost, so the "
    "shortage cost is the one that meets it with mu = 0."
)


class Implied(NamedTuple):
    """Each row's shortage cost, or NaN, and whether it had to be found without the drift."""

    shortage_cost: np.ndarray
    without_drift: np.ndarray


def level_problem(level: float) -> str:
    """Say why `level` is no service level, or nothing if it is one."""
    if 0 < level < 1:
        return ""
    return f'service_level is {level:g}, but must be above 0 and below 1, such as 0.95 or "95%".'


def unreachable(capacity: float, level: float) -> str:
    """Say why no shortage cost was found for one item."""
    if not capacity < NO_LIMIT:
        return f"No shortage cost was found that gives a service level of {100 * level:g}%."
    return (
        f"No shortage cost reaches a service level of {100 * level:g}%: the capacity of "
        f"{capacity:g} is too small to cover the swings in demand. Raise the capacity, "
        "or lower the level."
    )


@np.errstate(invalid="ignore", divide="ignore")  # an invalid row is NaN throughout
def implied_costs(rows: Params, level: np.ndarray, solver: RowSolver) -> Implied:
    """Find the shortage cost at which each of the flat `rows` has the fill rate `level`."""
    full = rows.filled()
    usual = rows.replace(y_bar=np.where(full.reversion_rate > 0, full.long_run_price, rows.y_bar))

    def surplus(items: Params, log_cost: np.ndarray, active: np.ndarray) -> np.ndarray:
        found = solver(items.replace(shortage_cost=np.exp(log_cost)), active)
        served = np.asarray(fill_rate(items.replace(shortage_cost=1.0), found.s, found.S))
        served = np.where(found.status == Status.NO_ORDER, 0.0, served)
        return logit(np.minimum(served, 1 - 1e-12)) - logit(level)

    # Any lower shortage cost would bring the price ceiling down to about today's price.
    interest = usual.alpha * usual.y_bar
    least = np.log(3 * interest + 1.5 * usual.sigma**2 * usual.y_bar) + usual.alpha * full.lead_time
    ahead = usual.holding_cost + interest <= usual.mu * usual.y_bar
    ahead &= surplus(usual, least, ahead) >= 0
    usual = usual.replace(mu=np.where(ahead, 0.0, usual.mu))

    carrying = usual.holding_cost + np.maximum(interest - usual.mu * usual.y_bar, interest / 10)
    guess = np.log(carrying * level / (1 - level) + interest)
    candidates = guess[:, None] + np.log(_FACTORS)
    root = first_root(
        lambda x, active: surplus(usual, x, active), guess + np.log(_LOWEST), candidates
    )
    return Implied(np.exp(root), ahead)


def with_service_level(
    params: Params, level: Numeric, *, resolution: int = DEFAULT_RESOLUTION
) -> Params:
    """Return `params` with the ``shortage_cost`` whose best policy has the fill rate `level`.

    The policy is that at today's price, or at the long-run price if the price reverts. The
    item's own shortage cost is not read, and may be None. Array fields broadcast.

    Raises
    ------
    ValueError
        If the level is not between 0 and 1, or the store is too small to reach it.

    Warns
    -----
    UserWarning
        If buying ahead meets the level at any shortage cost. That cost is then found with μ = 0.
    """
    item, level = float64_params(params, shortage_cost=1.0), as_float64("service_level", level)
    if is_traced((item, level)):
        raise ValueError("with_service_level needs concrete numbers.")
    for problem in filter(None, map(level_problem, level.flat)):
        raise ValueError(problem)
    posed = pose(item, "optimal", resolution).checked()
    shape, resolution = np.broadcast_shapes(posed.shape, level.shape), posed.resolution
    solver = in_batches("optimal", (), resolution) if shape else one_by_one("optimal", resolution)
    rows = posed.replace(shortage_cost=np.ones(shape)).flat().params
    found = implied_costs(rows, np.broadcast_to(level, shape).ravel(), solver)
    if not shape and np.isnan(found.shortage_cost[0]):
        raise ValueError(unreachable(item.filled().capacity, float(level)))
    if found.without_drift.any():
        warnings.warn(WITHOUT_DRIFT, stacklevel=2)
    cost = found.shortage_cost.reshape(shape)
    return params.replace(shortage_cost=cost if shape else float(cost))
