"""Today's order, the wait for the next, the trigger price, and the ladder of other prices."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from sensitivity._common.cautions import cautions, close_choice
from sensitivity._common.figures import Labels
from sensitivity._common.items import one_item
from sensitivity.decisions.rows import Answers, RowSolver, one_by_one, solved_or_refused
from sensitivity.decisions.wording import headline, ladder
from spotinv_jax import Calendar, Params, Plan, Solution, Status, fill_rate
from spotinv_jax._core.display import Displayed, Section
from spotinv_jax.extend import (
    DEFAULT_RESOLUTION,
    Model,
    Numeric,
    Price,
    ceiling_of,
    compiled,
    highest_level,
    search_trigger,
)

# The ladder's rungs, in standard deviations of the price after this share of 1/α, which is
# about a year at usual discount rates, in any unit of time.
_RUNGS = np.array([-1.5, -1.0, -0.5, 0.5, 1.0, 1.5])
ABOUT_A_YEAR = 1 / 12
_LEAST_SPREAD = 0.08

_log_variance = compiled()(Price.log_variance)  # so that the cache keeps it


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Decision(Displayed):
    """What to do today. A figure that does not exist is NaN: see ``solution.status``.

    Attributes
    ----------
    order_now
        The quantity to order today. 0 means wait.
    time_to_order
        The expected time until the stock falls to s, if the price stays. It is 0 if an
        order is due now.
    trigger_price
        The highest price at which today's stock calls for an order. It is infinite if one is due
        at any likely price.
    fill_rate
        The share of demand that today's (s, S) meets from the shelf.
    ladder
        For prices around today's: ``price``, ``s``, ``S``, and the ``order`` from today's stock.
        With a contract, the ``take`` too.
    notes
        What to beware of, such as a close choice, as sentences.
    plan
        Under a `Calendar`, the whole `Plan`. `time_to_order` is then the first date by which an
        order is more likely than not, and `fill_rate` is the plan's, to its horizon.
    """

    params: Params
    solution: Solution
    order_now: float
    time_to_order: float
    trigger_price: float
    fill_rate: float
    ladder: pd.DataFrame
    notes: tuple[str, ...] = ()
    plan: Plan | None = None

    def as_json(self) -> dict[str, Any]:
        """Return the decision as data."""
        names = "order_now", "time_to_order", "trigger_price", "fill_rate", "notes"
        return {n: getattr(self, n) for n in names} | {"ladder": self.ladder.to_dict("records")}

    def _sections(self) -> list[Section]:
        return [headline(self, Labels(), cautions=self.notes), ladder(self, Labels())]


def service_of(rows: Params, found: Answers, solver: RowSolver) -> np.ndarray:
    """Return the share of demand that each row meets from the shelf."""
    if isinstance(solver.model, Calendar):
        return found.fill_rate
    return np.asarray(fill_rate(rows, found.s, found.S))


def decide_rows(
    rows: Params, found: Answers, ceiling: np.ndarray, solver: RowSolver
) -> dict[str, np.ndarray]:
    """Return the figures of a `Decision` for flat `rows` that have been solved."""

    def reordering(moved: Params, active: Numeric) -> tuple[Numeric, Numeric, Numeric]:
        known = np.isclose(moved.y_bar, rows.y_bar, rtol=1e-12) & ~np.isnan(found.ds)
        now = Answers(*np.where(known, found, solver(moved, active & ~known)))
        return now.status, now.s - np.nan_to_num(now.take_now), now.ds

    # Without a lead time, lumps or a reason to buy ahead, s is negative at every price.
    possible = ~np.isnan(found.order_now) & ((rows.stock < 0) | (not rows.is_basic))
    if not isinstance(solver.model, Calendar):  # whose seasons move the store's limit
        possible &= rows.stock <= highest_level(rows)
    ceiling = np.where(possible, ceiling, np.nan)
    return {
        "order_now": found.order_now,
        "time_to_order": found.time_to_order,
        "trigger_price": search_trigger(
            rows, ceiling, reordering, solver.tolerance(rows), found.trigger
        ),
        "fill_rate": service_of(rows, found, solver),
    }


def price_spread(params: Params, time: float) -> float:
    """Return the standard deviation of the log price after `time`, kept wide enough to show."""
    variance = _log_variance(Price.of(params), time)
    return float(np.clip(np.sqrt(variance), _LEAST_SPREAD, 1.0))


def _rungs(params: Params, trigger: float) -> np.ndarray:
    spread = price_spread(params, ABOUT_A_YEAR / params.alpha if params.alpha else 1.0)
    prices = params.y_bar * np.exp(_RUNGS * spread)
    if prices[0] * np.exp(-spread) < trigger < prices[0]:  # reach the first price worth buying at
        prices[0] = trigger * np.exp(-spread / 4)
    steps = 10 ** np.floor(np.log10(prices * spread / 3))
    return np.unique(
        [params.y_bar, *(float(f"{x:.12g}") for x in np.round(prices / steps) * steps)]
    )


def _ladder(params: Params, prices: np.ndarray, solver: RowSolver) -> pd.DataFrame:
    found = solver(params.replace(y_bar=prices))
    rungs = pd.DataFrame({"price": prices, "s": found.s, "S": found.S, "order": found.order_now})
    return rungs if params.contract_price is None else rungs.assign(take=found.take_now)


def decide(
    params: Params, model: str | Model = "optimal", *, resolution: int = DEFAULT_RESOLUTION
) -> Decision:
    """Say what to order today, when to expect the next order, and what service that gives.

    Parameters
    ----------
    params
        One item, in concrete numbers.
    model
        A model's name, a `Calendar` or a `custom_plan`.
    resolution
        The size of the grids: larger is slower and more accurate.

    Returns
    -------
    Decision

    Raises
    ------
    ValueError
        If the item is invalid, an array or traced, or the model is a `custom_model`.

    Examples
    --------
    >>> from spotinv_jax import PAPER_EXAMPLE
    >>> decision = decide(PAPER_EXAMPLE.replace(stock=-0.3))
    >>> print(f"{decision.order_now:.2f} {decision.fill_rate:.2f}")
    1.16 0.76
    """
    params, problem = one_item(params, model, resolution, "decide")
    ceiling = np.atleast_1d(ceiling_of(problem, "decide"))
    rows, solver = problem.flat().params, one_by_one(model, problem.resolution)
    results = solved_or_refused(problem)
    notes = [*cautions(params, problem.model, results), *close_choice(results, Labels())]
    # A user's own prices need not depend on y_bar, and there is then no other price to try.
    by_price = results.jacobian[-1, problem.columns(["y_bar"])]
    if unpriced := problem.engine.key is None and not by_price.any():
        notes.append("Nothing here depends on y_bar, so there is no trigger price and no ladder.")
    found = decide_rows(rows, solver(rows), ceiling * (np.nan if unpriced else 1), solver)
    figures = {name: float(column[0]) for name, column in found.items()}
    prices = [params.y_bar] if unpriced else _rungs(params, figures["trigger_price"])
    solution = dataclasses.replace(
        results.solution, status=Status(results.status), steps=int(results.steps)
    )
    return Decision(
        params,
        solution,
        ladder=_ladder(params, np.asarray(prices), solver),
        notes=tuple(notes),
        plan=Plan.of(params, model, results) if isinstance(model, Calendar) else None,
        **figures,
    )
