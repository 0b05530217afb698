"""What a contract is worth against buying spot, and how much of the demand to put on it."""

import dataclasses
import math
from typing import Any

import numpy as np
import pandas as pd

from sensitivity.decisions.rows import solved
from sensitivity.market.hedging import (
    Figure,
    a_year_of,
    dates_in_year,
    followed,
    plan_of,
    spend_and_use,
)
from sensitivity.sweeps.chunks import in_order, worker_count
from spotinv_jax import Plan
from spotinv_jax.extend import first_root, pose

_SHARES = np.linspace(0, 1, 5)
# The price that breaks even is sought between these multiples of the contract's own.
_LOWEST, _HIGHEST = 0.1, 10.0
_TOLERANCE = 1e-4


@dataclasses.dataclass(frozen=True, eq=False)
class ContractOutlook:
    """A contract beside buying spot alone.

    Attributes
    ----------
    worth
        What it saves a year in all costs. A loss is negative.
    break_even
        The price at which that is zero. It is NaN for an option, which never loses.
    shares
        A row for each ``share`` of the demand as a fixed ``volume`` at the contract's price: the
        ``mean`` and the ``high`` (95%) point of the year's spend, net of what it adds to the
        stock; and its ``worth`` a year.
    """

    worth: Figure
    break_even: float
    shares: pd.DataFrame

    def as_json(self) -> dict[str, Any]:
        """Return it as data."""
        shares = self.shares.to_dict("records")
        return {"worth": self.worth._asdict(), "break_even": self.break_even, "shares": shares}


def contract_outlook(plan: Plan, year: float, resolution: int) -> ContractOutlook | None:
    """Solve and simulate the plan with other contracts. All meet the same prices and demand."""
    params, calendar = plan.params, plan.calendar
    if params.contract_price is None:
        return None
    dates, a_year = dates_in_year(plan, year), a_year_of(plan, year)
    volumes = _SHARES * plan.demand[:dates].mean() / calendar.period

    def fixed(i: int) -> Plan:
        item = params.replace(contract_min=volumes[i], contract_max=volumes[i])
        return plan_of(item, calendar, resolution)

    plans, rows = list(in_order(fixed, range(len(volumes)), worker_count())), []
    if math.isnan((spot := plans[0]).cost):
        return None
    for share, volume, each in zip(_SHARES, volumes, plans, strict=True):
        if not math.isnan(each.cost):
            spend, use = spend_and_use(followed(each, each), dates)
            use += each.spend[:dates].sum() - spend.mean()  # which takes out most of the luck
            rows.append(
                (
                    share,
                    volume,
                    use.mean(),
                    np.percentile(use, 95),
                    a_year * (spot.cost - each.cost),
                )
            )
    error = a_year * np.hypot(plan.error["cost"], spot.error["cost"])
    return ContractOutlook(
        Figure(a_year * (spot.cost - plan.cost), error),
        _break_even(plan, spot.cost, resolution) if params.contract_min else math.nan,
        pd.DataFrame(rows, columns=["share", "volume", "mean", "high", "worth"]),
    )


def _break_even(plan: Plan, spot_cost: float, resolution: int) -> float:
    """Use Newton's method. The cost is concave in the price, and linear for a fixed volume."""
    own = plan.params.contract_price
    committed = own * plan.params.contract_min * plan.calendar.horizon

    def loss(multiple: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        item = plan.params.replace(contract_price=own * float(multiple[0]))
        found = solved(problem := pose(item, plan.calendar, resolution))
        slope = own * found.jacobian[-1, problem.columns(["contract_price"])]
        return np.atleast_1d(found.value[-1] - spot_cost) / committed, slope / committed

    ends = np.full(1, _LOWEST), np.full((1, 1), _HIGHEST)
    return own * float(first_root(loss, *ends, np.ones(1), True, _TOLERANCE)[0])
