"""Why an order differs from that of an earlier list."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from sensitivity._common.formatting import plain
from sensitivity.ordering.menus import Request

# Each cause's fields in the item, and its lists in the calendar.
CAUSES = {
    "stock": (("stock",), ("open_orders",)),
    "price": (("y_bar", "mu", "sigma", "reversion_rate", "long_run_price"), ("forward", "breaks")),
    "demand": (("demand_rate", "demand_sd"), ("demand", "leftover")),
}


class Change(NamedTuple):
    """An order `before` and `now`, and the parts of the difference. They add up to it."""

    before: float
    now: float
    stock: float
    price: float
    demand: float
    rest: float


def stored_inputs(request: Request) -> dict[str, Any]:
    """Return what a later list needs to know of this one's item, as data."""
    lists = {n: getattr(request.calendar, n) for _, names in CAUSES.values() for n in names}
    return plain({"params": request.params.given(), "calendar": lists})


def _as_it_was(request: Request, cause: str, stored: Mapping[str, Any]) -> Request:
    (fields, lists), p, then = CAUSES[cause], request.params, stored["params"]
    changes = {name: then.get(name) for name in fields}
    if cause == "price" and math.isclose(
        then["holding_cost"] / then["y_bar"], p.holding_cost / p.y_bar
    ):
        changes["holding_cost"] = then["holding_cost"]  # it is a share of the price
    calendar = request.calendar.replace(**{name: stored["calendar"].get(name) for name in lists})
    return request._replace(params=p.replace(**changes), calendar=calendar)


def explain(
    request: Request, own: float, now: float, stored: Mapping[str, Any], resolution: int
) -> Change:
    """Put the `stored` demand, price and stock back in turn, and plan the item again after each.

    `own` is the order of its plan today, and `now` that on the list. The rest has the shared limits
    and every other input, and whatever came after a step that cannot be solved.
    """
    parts, order = dict.fromkeys(CAUSES, 0.0), own
    for cause in reversed(CAUSES):
        try:
            earlier = _as_it_was(request, cause, stored)
            if stored_inputs(earlier) != stored_inputs(request):
                parts[cause] = order - float(earlier.plan(resolution).order_now)
        except ValueError:
            break
        request, order = earlier, order - parts[cause]
    before = stored["order_now"]
    rest = now - before - sum(parts.values())
    return Change(before, now, **parts, rest=rest * (abs(rest) > 1e-9 * (now + before)))
