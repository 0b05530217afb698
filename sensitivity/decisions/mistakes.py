"""`regret`: what it costs to act on the wrong inputs."""

import warnings
from typing import NamedTuple

import numpy as np

from sensitivity._common.figures import figure, percent
from sensitivity._common.items import one_item
from sensitivity.decisions.rows import solved_or_refused
from spotinv_jax import Calendar, Params, Plan, Status, fixed_policy_cost, paper, price_ceiling
from spotinv_jax.extend import (
    DEFAULT_RESOLUTION,
    MODELS,
    Model,
    costs_of_curves,
    costs_of_plans,
    get_model,
    highest_level,
    pose,
    whole_curve,
)

# A curve is stretched over at least this distance in the log price.
_LEAST_STRETCH = 0.2
# An order that is cut to fit the store keeps at least this share of the best one.
_SMALLEST_ORDER = 1e-3
_ROUNDING = 1e-12


class Regret(NamedTuple):
    """The cost of a mistake, and the part of it that comes from a wrong price ceiling."""

    cost: float
    of_ceiling: float = 0.0

    @property
    def mostly_ceiling(self) -> bool:
        """Whether that part is more than half."""
        return bool(self.of_ceiling > self.cost / 2 > 0)


def regret(
    truth: Params,
    believed: Params,
    model: str | Model = "optimal",
    *,
    resolution: int = DEFAULT_RESOLUTION,
) -> float:
    """Return what following the best policy of `believed` costs, above the best policy of `truth`.

    It is an expected discounted cost, where the world is as `truth` says: for ever, or to a plan's
    horizon. The buyer sees the stock and the price, so only `truth` gives those. Orders are cut to
    fit the true store and terms. Both policies are valued on one grid.

    Parameters
    ----------
    truth, believed
        One item each.
    model
        A built-in model's name, a `Calendar` or a `custom_plan`. The ``"paper"`` policy does not
        minimise its cost, so there the result may be negative.
    resolution
        The size of the grids: larger is slower and more accurate.

    Returns
    -------
    float

    Raises
    ------
    ValueError
        If either item is invalid or cannot be solved, or the model is a `custom_model`.

    Warns
    -----
    UserWarning
        If most of the regret comes from a wrong price ceiling, which may be years away.

    Examples
    --------
    >>> from spotinv_jax import PAPER_EXAMPLE as item
    >>> print(f"{regret(item, item.replace(fixed_cost=4 * item.fixed_cost), 'sulem'):.2f}")
    0.68
    """
    found = regret_in_parts(truth, believed, model, resolution)
    if found.mostly_ceiling:
        right, wrong = (figure(float(price_ceiling(x))) for x in (truth, believed))
        warnings.warn(
            f"About {percent(min(found.of_ceiling / found.cost, 1), 2)} of this regret comes from "
            f"a wrong price ceiling: buying stops at {wrong}, and should at {right}. That rests on "
            "the shortage cost being right for long delays, at prices that may be years away.",
            stacklevel=2,
        )
    return found.cost


def regret_in_parts(truth: Params, believed: Params, model: str | Model, resolution: int) -> Regret:
    """Do the work of `regret`."""
    model = get_model(model)
    truth, _ = one_item(truth, model, resolution, "regret")
    one_item(believed, model, resolution, "regret")
    seen = believed.replace(y_bar=truth.y_bar, stock=truth.stock)
    believed, problem = one_item(seen, model, resolution, "regret")
    if not isinstance(model, Calendar) and model not in MODELS.values():
        raise ValueError(f"regret cannot value another policy under the {model.name!r} model.")
    results = [solved_or_refused(x) for x in (pose(truth, model, resolution), problem)]
    for status in (Status(x.status) for x in results if np.isnan(x.solution.cost)):
        raise ValueError(f"An item has the status {status.name}. {status.message}")
    if believed.given() == truth.given():
        return Regret(0.0)
    if isinstance(model, Calendar):
        plans = [
            Plan.of(x, model, found) for x, found in zip((truth, believed), results, strict=True)
        ]
        best, followed = costs_of_plans(plans[0], plans)
        return Regret(max(followed - best, 0.0))
    if model.exact:
        return _over_prices(truth, believed, resolution)

    def cost(s: float, S: float) -> float:
        if model.name == "paper":
            return float(paper.cost(truth, s, S, truth.stock))
        steady = truth.replace(mu=0.0, sigma=0.0)
        if np.isnan(s):  # it never orders, as it would not at any price far enough above this
            dear = steady.replace(y_bar=2 * max(truth.y_bar, truth.shortage_cost / truth.alpha))
            return solved_or_refused(pose(dear, model)).solution.cost
        return float(fixed_policy_cost(steady, s, S))

    best, followed = (cost(*x.value[:2]) for x in results)
    return Regret(followed - best if model.name == "paper" else max(followed - best, 0.0))


def _best_curve(params: Params, resolution: int) -> np.ndarray:
    """Return prices, s and S, which order up to the item's ceiling and then no more."""
    ceiling = float(price_ceiling(params))
    curve = whole_curve(params, resolution)
    known = np.stack([curve.prices, curve.s, curve.S])
    kept = known[:, (curve.status == Status.OK) & (curve.prices < ceiling)]
    if not kept.size:
        raise ValueError("An item has no policy at any price near today's.")
    kept = np.column_stack([kept, [ceiling, *kept[1:, -1]]])
    beyond = ceiling * np.arange(2, 4 + known.shape[1] - kept.shape[1])
    return np.hstack([kept, [beyond, beyond * np.nan, beyond * np.nan]])


def _over_prices(truth: Params, believed: Params, resolution: int) -> Regret:
    best, followed = _best_curve(truth, resolution), _best_curve(believed, resolution)

    def above_the_best(curve: np.ndarray) -> float:
        prices, s, S = np.stack([best, curve], axis=1)
        S = np.minimum(S, highest_level(truth) * (1 - _ROUNDING))
        s = np.minimum(s, S - _SMALLEST_ORDER * np.nanmin(best[2] - best[1]))
        return float(np.diff(costs_of_curves(truth, prices, s, S, resolution=resolution))[0])

    cost = max(above_the_best(followed), 0.0)
    right, wrong = (np.log(float(price_ceiling(x))) for x in (truth, believed))
    if np.isclose(right, wrong):
        return Regret(cost)
    # This policy is the best one, stretched near its ceiling so as to stop at the wrong one.
    near = np.clip(1 - (right - np.log(best[0])) / (2 * abs(wrong - right) + _LEAST_STRETCH), 0, 1)
    return Regret(
        cost, above_the_best(np.vstack([best[0] * np.exp((wrong - right) * near), best[1:]]))
    )
