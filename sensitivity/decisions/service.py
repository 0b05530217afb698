"""`with_service_level`: the shortage cost that a service level implies."""

import functools
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sensitivity.decisions.decision import service_of
from sensitivity.decisions.rows import RowSolver, in_batches, one_by_one
from spotinv_jax import Calendar, Params, Status
from spotinv_jax.extend import (
    DEFAULT_RESOLUTION,
    Model,
    Numeric,
    as_float64,
    first_root,
    float64_params,
    is_traced,
    pose,
)
from spotinv_jax.fields import NO_LIMIT

# Multiples of the newsvendor's shortage cost to try after it. Below it, the search bisects.
_FACTORS = np.array([2.0, 8.0, 100.0, 1e5])
_LOWEST = 1e-3
_LIMITS = "capacity", "max_order", "shelf_life"
_NUDGE = 1e-4  # of the shortage cost, to find how the fill rate moves with s and S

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


def unreachable(fields: Mapping[str, float], level: float) -> str:
    """Say why no shortage cost was found for one item."""
    limits = [name for name in _LIMITS if fields.get(name, np.nan) < NO_LIMIT]
    if not limits:
        return f"No shortage cost was found that gives a service level of {100 * level:g}%."
    return (
        f"No shortage cost reaches a service level of {100 * level:g}%: the "
        f"{' or the '.join(f'{name} of {fields[name]:g}' for name in limits)} is too small to "
        f"cover the swings in demand. Raise the {' or the '.join(limits)}, or lower the level."
    )


def _logit(share: np.ndarray) -> np.ndarray:
    return np.log(share / (1 - share))


def _usual(rows: Params, model: str | Model) -> Params:
    """Return the items in the state in which their service is measured."""
    full = rows.filled()
    if isinstance(model, Calendar):  # stock that lasted to the horizon would serve at any cost
        most = rows.demand_rate * model.elapsed(full.lead_time + model.horizon / 4)
        return rows.replace(stock=np.minimum(rows.stock, most))
    return rows.replace(y_bar=np.where(full.reversion_rate > 0, full.long_run_price, rows.y_bar))


@np.errstate(invalid="ignore", divide="ignore")  # an invalid row is NaN throughout
def implied_costs(rows: Params, level: np.ndarray, solver: RowSolver) -> Implied:
    """Find the shortage cost at which each of the flat `rows` has the fill rate `level`."""
    model = solver.model
    if isinstance(model, Calendar) and model.open_orders:
        # An order that is late says nothing of what a shortage costs, so it counts as delivered.
        times, quantities = model.open_orders
        solver = solver._replace(model=model.replace(open_orders=(0 * times, quantities)))
    full = rows.filled()
    usual = _usual(rows, solver.model)

    def surplus(items: Params, log_cost: np.ndarray, active: np.ndarray) -> tuple[Numeric, Numeric]:
        cost = np.exp(log_cost)
        items = items.replace(shortage_cost=1.0)
        found = solver(items.replace(shortage_cost=cost), active, by="shortage_cost")
        moved = found._replace(
            s=found.s + _NUDGE * cost * found.ds, S=found.S + _NUDGE * cost * found.dS
        )
        here, there = (
            _logit(np.minimum(service_of(items, x, solver), 1 - 1e-12)) for x in (found, moved)
        )
        never = (found.status == Status.NO_ORDER) & np.isnan(here)
        slope = np.where(there > here, (there - here) / _NUDGE, np.nan)
        return np.where(never, -np.inf, here - _logit(level)), slope

    # Any lower shortage cost would bring the price ceiling down to about today's price.
    interest = usual.alpha * usual.y_bar
    least = np.log(3 * interest + 1.5 * usual.sigma**2 * usual.y_bar) + usual.alpha * full.lead_time
    ahead = (usual.holding_cost + interest <= usual.mu * usual.y_bar) & (
        not isinstance(solver.model, Calendar)
    )
    ahead &= surplus(usual, least, ahead)[0] >= 0
    usual = usual.replace(mu=np.where(ahead, 0.0, usual.mu))

    carrying = usual.holding_cost + np.maximum(interest - usual.mu * usual.y_bar, interest / 10)
    guess = np.log(carrying * level / (1 - level) + interest)
    ends = guess + np.log(_LOWEST), guess[:, None] + np.log(_FACTORS)
    if isinstance(model, Calendar) and (
        model.leftover is not None or rows.stockout_cost is not None
    ):
        # The level may be met at any cost. A shortage then costs what carrying the unit does.
        ends = np.log(carrying + interest), ends[1]
    root = first_root(functools.partial(surplus, usual), *ends, guess, True, solver.tolerance(rows))
    return Implied(np.exp(root), ahead)


def with_service_level(
    params: Params,
    level: Numeric,
    model: str | Model = "optimal",
    *,
    resolution: int = DEFAULT_RESOLUTION,
) -> Params:
    """Return `params` with the ``shortage_cost`` whose best policy has the fill rate `level`.

    The policy is that at today's price, or at the long-run price if the price reverts. The
    item's own shortage cost is not read, and may be None. Array fields broadcast.

    Parameters
    ----------
    params
        The item.
    level
        The share of demand to meet from the shelf, between 0 and 1.
    model
        ``"optimal"``, or a `Calendar`, whose service is that of the whole plan. Stock for more
        than a quarter of its horizon is not counted, since it would serve at any cost.
    resolution
        The size of the grids: larger is slower and more accurate.

    Returns
    -------
    Params

    Raises
    ------
    ValueError
        If the level is not between 0 and 1, or the store is too small to reach it.

    Warns
    -----
    UserWarning
        If buying ahead meets the level at any shortage cost. That cost is then found with μ = 0.
    """
    item = float64_params(params, shortage_cost=1.0)
    level = as_float64("service_level", level)
    if is_traced((item, level)):
        raise ValueError("with_service_level needs concrete numbers.")
    problem = next(filter(None, map(level_problem, level.flat)), "")
    if problem:
        raise ValueError(problem)
    posed = pose(item, model, resolution).checked()
    if not posed.model.exact:
        raise ValueError("service_level is for the 'optimal' model. Give a shortage_cost.")
    shape = np.broadcast_shapes(posed.shape, level.shape)
    resolution = posed.resolution
    together = shape and not isinstance(model, Calendar)
    solver = in_batches(model, resolution, True) if together else one_by_one(model, resolution)
    rows = posed.replace(shortage_cost=np.ones(shape)).flat().params
    found = implied_costs(rows, np.broadcast_to(level, shape).ravel(), solver)
    if not shape and np.isnan(found.shortage_cost[0]):
        posed.solve(differentiate=True)  # raises if the item itself is at fault
        raise ValueError(unreachable(item.given(), float(level)))
    if found.without_drift.any():
        warnings.warn(WITHOUT_DRIFT, stacklevel=2)
    cost = found.shortage_cost.reshape(shape)
    return params.replace(shortage_cost=cost if shape else float(cost))
