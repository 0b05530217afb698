"""`calibrate_orders`: what a buyer's real orders say about their costs."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Scalar

from sensitivity._common.figures import figure
from sensitivity._common.items import given_names, one_item
from sensitivity.calibration.logit import Choices
from sensitivity.calibration.order_log import Alternatives, checked_log
from spotinv_jax import Calendar, Params, Plan
from spotinv_jax._core.display import Displayed, Section
from spotinv_jax.extend import DEFAULT_RESOLUTION, Numeric, Problem, in_float64, make_safe, pose

_MOST_STEPS = 30
# One step changes a field by at most this much, in its logarithm or in typical changes.
_LONGEST_STEP = 0.8
_SETTLED = 2e-3
# The scale is at least this share of the cost of ordering and carrying for one period. Orders with
# no noise at all would otherwise take it to zero.
_LEAST_SCALE = 2e-4
# An interval that is wider than this, in the same measure as a step, says nothing.
_UNDETERMINED = 3.0
_IMPOSSIBLE = -1e12


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OrderFit(Displayed):
    """The fields under which a log's orders are likeliest.

    Attributes
    ----------
    params, start
        The fitted item, and the one from which the search began.
    interval
        For each fitted field, the ends of its 95% interval.
    scale
        The logit's: an order that costs this much more than another is e times less likely.
    log
        The log, with each order's ``excess`` over the best that was tried, at the fit.
    converged, notes
        Whether the search settled, and what to beware of.
    calendar, alternatives
        The dates, and the orders that were compared on each.
    """

    params: Params
    start: Params
    interval: dict[str, tuple[float, float]]
    scale: float
    log: pd.DataFrame
    converged: bool
    notes: tuple[str, ...]
    calendar: Calendar
    alternatives: Alternatives

    @in_float64
    def log_likelihood(self, params: Params, scale: Numeric = None) -> Scalar:
        """Return that of the log under another item, with the fitted `scale` by default.

        It composes with `jit`, `vmap` and first derivatives. It stays finite: outside the model's
        domain it is -1e12, with a gradient of zero.
        """
        problem = pose(params, self.calendar)
        safe, valid = make_safe(problem.params, problem.engine.constraints)
        fitted = pose(self.params, self.calendar).params.given()
        fields = {n: jnp.where(valid, x, fitted[n]) for n, x in safe.given().items()}
        costs, possible = self.alternatives.costs(problem.replace(**fields))
        scale = self.scale if scale is None else scale
        utility = (costs[:, :1] - costs) / jnp.where(scale > 0, scale, 1.0)
        total = -jax.nn.logsumexp(utility, axis=1, where=possible).sum()
        return jnp.where(valid & (scale > 0) & jnp.isfinite(total), total, _IMPOSSIBLE)

    def as_json(self) -> dict[str, Any]:
        """Return the fit as data."""
        data = {name: getattr(self, name) for name in ("interval", "scale", "converged", "notes")}
        items = {"params": self.params.given(), "start": self.start.given()}
        return items | data | {"log": self.log.to_dict("records")}

    def _sections(self) -> list[Section]:
        rows = [
            [
                name,
                *(
                    figure(x)
                    for x in (getattr(self.start, name), getattr(self.params, name), *ends)
                ),
            ]
            for name, ends in self.interval.items()
        ]
        orders = int((self.log["order_now"] > 0).sum())
        lines = [
            f"On these {len(self.log):,} dates, with {orders:,} orders, the choices cost "
            f"{figure(self.log['excess'].sum(), digits=2)} more than the best in all."
        ]
        header = "", "start", "fitted", "95% from", "to"
        return [Section("A fit to orders", lines, header, rows, self.notes)]


@in_float64
def calibrate_orders(
    params: Params,
    log: Any,
    fit: str | Iterable[str] = ("fixed_cost", "shortage_cost"),
    calendar: Calendar | None = None,
    *,
    resolution: int = DEFAULT_RESOLUTION,
) -> OrderFit:
    """Find the fields under which a buyer's orders and waits come nearest to being the best.

    The chance of each order is taken to fall exponentially with its `Plan.excess`, on a scale that
    is fitted too. Each date is taken as the calendar's first, at its own price and stock.

    Parameters
    ----------
    params
        One item. It gives the other fields, and where the search starts.
    log
        A DataFrame or a dictionary, with ``y_bar``, the ``stock`` before the order, and
        ``order_now``, for every review date. A wait is an order of 0.
    fit
        The fields to fit.
    calendar
        The buyer's review dates, or a `custom_plan`.
    resolution
        The size of the lattice: larger is slower and more accurate.

    Returns
    -------
    OrderFit

    Raises
    ------
    ValueError
        If the item or the log is invalid, or a field is one that the log gives.
    """
    if not isinstance(calendar, Calendar):
        raise TypeError(
            f"calibrate_orders needs the Calendar of the review dates, but got {calendar!r}."
        )
    start, problem = one_item(params, calendar, resolution, "calibrate_orders")
    names, log = given_names(fit, start), checked_log(log, start)
    if not names or {"y_bar", "stock"} & set(names):
        raise ValueError("Name at least one field to fit. The log itself gives y_bar and stock.")
    problem = problem.varying(names).replace(
        y_bar=log["y_bar"].median(), stock=log["stock"].median()
    )
    search = _OrderSearch(problem, names)
    alternatives = Alternatives.of(log, Plan.of(problem.params, calendar, problem.solve()))
    converged = search.run(alternatives)
    # The first lattice was chosen for the start, which may have been far off.
    plan = Plan.of(search.problem.params, calendar, search.problem.solve())
    if np.isfinite(plan.cost):
        converged = search.run(alternatives := Alternatives.of(log, plan))

    choices, point = search.choices, np.append(np.zeros(len(names)), search.log_scale)
    widths = choices.half_widths(point, search.bounds(_UNDETERMINED))
    low, high = (
        search.moved(sign * np.where(widths < _UNDETERMINED, widths, np.inf)) for sign in (-1, 1)
    )
    notes = [
        f"The log says next to nothing about {n}."
        for n, x in zip(names, widths, strict=True)
        if not x < _UNDETERMINED
    ]
    if not converged:
        notes.append("The search did not settle. Fit fewer fields, or start nearer.")
    if (log["order_now"] > 0).all():
        notes.append("The log has no waits, which are what shows the reorder point.")
    if calendar.demand or calendar.forward or calendar.open_orders:
        notes.append(
            "Each date is taken as the calendar's first, so it sees the same curve and season."
        )
    least = np.min(choices.costs, axis=1, where=choices.possible, initial=np.inf)
    return OrderFit(
        start.replace(**{name: float(getattr(search.problem.params, name)) for name in names}),
        start,
        {name: (float(low[name]), float(high[name])) for name in names},
        float(np.exp(search.log_scale)),
        log.assign(excess=choices.costs[:, 0] - least),
        converged,
        tuple(notes),
        calendar,
        alternatives,
    )


class _OrderSearch:
    """Solves, takes the costs to be linear in the fields, fits those, and solves again.

    A field that must not be negative moves in its logarithm, and any other in typical changes.
    """

    def __init__(self, problem: Problem, names: tuple[str, ...]) -> None:
        self.problem, self.names, p = problem, names, problem.params
        self._typical = np.array([getattr(problem.typical(), name) for name in names])
        signed = np.array([problem.engine.fields[name].sign != "any" for name in names])
        self._in_logs, self._signed = signed & (self._values() > 0), signed
        carrying = p.holding_cost + p.alpha * p.y_bar
        self._size = np.sqrt(2 * p.fixed_cost * p.demand_rate * carrying) * problem.constants[0]
        self.log_scale = float(np.log(self._size))

    def _values(self) -> np.ndarray:
        return np.array([getattr(self.problem.params, name) for name in self.names])

    def moved(self, step: np.ndarray) -> dict[str, float]:
        """Return the fields after a step."""
        with np.errstate(invalid="ignore"):
            values = np.where(
                self._in_logs, self._values() * np.exp(step), self._values() + self._typical * step
            )
        return dict(zip(self.names, np.where(self._signed, values.clip(0), values), strict=True))

    def bounds(self, longest: float) -> np.ndarray:
        """Return those of a step, and of the scale's logarithm."""
        room = np.where(self._signed & ~self._in_logs, self._values() / self._typical, np.inf)
        steps = np.column_stack([-np.minimum(room, longest), np.full(room.size, longest)])
        return np.vstack([steps, np.log(self._size * np.array([_LEAST_SCALE, 1 / _LEAST_SCALE]))])

    def _linearised(self, problem: Problem, alternatives: Alternatives) -> Choices:
        rates = np.where(
            self._in_logs, [getattr(problem.params, n) for n in self.names], self._typical
        )
        costs, slopes, allowed = alternatives.with_slopes(
            problem, problem.directions(self.names) * rates[:, None]
        )
        possible = alternatives.possible & allowed & np.isfinite(costs)
        possible[:, 0] = True
        return Choices(np.where(possible, costs, costs[:, :1]), np.nan_to_num(slopes), possible)

    def run(self, alternatives: Alternatives) -> bool:
        """Step until the fields settle, and say whether they did."""
        self.choices, longest = self._linearised(self.problem, alternatives), _LONGEST_STEP
        here = np.zeros(len(self.names))
        for _ in range(_MOST_STEPS):
            *step, log_scale = self.choices.best(
                np.append(here, self.log_scale), self.bounds(longest)
            )
            if (length := np.abs(step).max()) < _SETTLED:
                self.log_scale = log_scale
                return True
            trial, better = self.problem.replace(**self.moved(np.array(step))), False
            if trial.allows():
                choices = self._linearised(trial, alternatives)
                before = self.choices.log_likelihood(np.append(here, self.log_scale))
                after = choices.best(np.append(here, log_scale), self.bounds(0.0))
                better = choices.log_likelihood(after) > before
            if better:
                self.problem, self.choices, self.log_scale = trial, choices, after[-1]
            else:
                longest = length / 3
        return False
