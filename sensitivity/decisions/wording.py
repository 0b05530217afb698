"""A decision in words."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from sensitivity._common.figures import Labels, figure, percent
from sensitivity._common.formatting import counted
from sensitivity._common.items import time_between_orders
from spotinv_jax import Status
from spotinv_jax._core.display import Section
from spotinv_jax.extend import highest_level

if TYPE_CHECKING:
    from sensitivity.decisions.decision import Decision


def action(decision: "Decision", labels: Labels) -> str:
    """Return the one sentence that matters."""
    solution = decision.solution
    if math.isnan(decision.order_now):
        return f"No decision. {Status(solution.status).message}"
    if decision.order_now > 0:
        p, order = decision.params, decision.order_now
        lead = decision.plan.calendar.elapsed(p.lead_time or 0.0) if decision.plan else p.lead_time
        fills = bool(highest_level(p.replace(lead_time=lead)) * (1 - 1e-6) <= p.stock + order)
        text = f"Order {labels.order(order, p.given())} now"
        if p.pack_size and p.pack_size != 1:
            lots = counted(round(order / p.pack_size), "lot")
            text += f" ({lots} of {figure(p.pack_size, digits=12)})"
        return f"{text}{', which fills the store' * fills}."
    return "Wait: do not order today."


def _timing(decision: "Decision", labels: Labels) -> str:
    solution = decision.solution
    if plan := decision.plan:
        later = plan.times[1:][np.cumsum(plan.orders[1:]) >= 0.5]
        if not later.size:
            return f"No further order is expected within {labels.duration(plan.calendar.horizon)}."
        return f"The next order is expected in about {labels.duration(later[0])}."
    if not solution.ok:
        return "The price is above the ceiling, where it is cheaper to leave demand waiting."
    wait = decision.time_to_order or time_between_orders(decision.params, solution.order_quantity)
    level = labels.quantity(abs(solution.s))
    reached = (
        f"stock on hand and on order is down to {level}" if solution.s >= 0 else f"{level} are owed"
    )
    return (
        f"At this price the next order falls due in about {labels.duration(wait)}, when {reached}."
    )


def _trigger(decision: "Decision", labels: Labels) -> str:
    price = labels.money(decision.trigger_price)
    if math.isnan(decision.trigger_price):
        return "No lower price would make it worth buying today."
    if decision.order_now > 0:
        return (
            f"An order is due at prices up to {price}; today's is "
            f"{labels.money(decision.params.y_bar)}."
        )
    if decision.trigger_price > decision.params.y_bar and decision.plan:
        return "No order that the terms allow pays from today's stock."
    if decision.trigger_price > decision.params.y_bar:
        return (
            "The price is expected to rise, so an order is due at some higher prices, up "
            f"to {price}."
        )
    return (
        f"Buy today anyway if the price falls below {price}; it is "
        f"{labels.money(decision.params.y_bar)} now."
    )


def headline(
    decision: "Decision", labels: Labels, title: str = "Decision", cautions: Sequence[str] = ()
) -> Section:
    """Return the report's first lines."""
    lines = [action(decision, labels)]
    if not math.isnan(decision.order_now):
        lines += [_timing(decision, labels), _trigger(decision, labels)]
    if not math.isnan(decision.fill_rate):
        lines.append(f"Expect to meet {percent(decision.fill_rate)} of demand from the shelf.")
    return Section(title, lines, notes=cautions)


def ladder(decision: "Decision", labels: Labels) -> Section:
    """Return the table of what to order at each price."""
    params, rungs = decision.params, decision.ladder
    today = int((rungs["price"] == params.y_bar).argmax())

    def level(value: float) -> str:
        return "-" if math.isnan(value) else figure(value, digits=3)

    rows = [
        [
            labels.money(rung.price, digits=6) + " (today)" * (i == today),
            "wait" if rung.order == 0 else figure(rung.order, digits=12 if params.pack_size else 3),
            level(rung.s),
            level(rung.S),
        ]
        for i, rung in enumerate(rungs.itertuples())
    ]
    title = f"Price ladder, from a stock of {labels.quantity(params.stock, digits=6)}"
    header = "at a price of", "order", "s (reorder at)", "S (up to)"
    quoted = decision.plan and decision.plan.calendar.forward
    notes = ["Only today's price changes here: the forward curve stays as quoted."] * bool(quoted)
    return Section(title, header=header, rows=rows, notes=notes, marked=today)
