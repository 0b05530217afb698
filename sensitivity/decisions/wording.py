"""A decision in words."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from sensitivity._common.figures import Labels, figure, percent
from sensitivity._common.formatting import counted
from sensitivity._common.items import time_between_orders
from spotinv_jax import Params, Status
from spotinv_jax._core.display import Section
from spotinv_jax.extend import Breaks, Numeric, highest_level, trucks

if TYPE_CHECKING:
    from sensitivity.decisions.decision import Decision


def action(decision: "Decision", labels: Labels) -> str:
    """Return the one sentence that matters."""
    solution = decision.solution
    if math.isnan(decision.order_now):
        return f"No decision. {Status(solution.status).message}"
    plan, p, order = decision.plan, decision.params, decision.order_now
    take = plan.take_now if plan else 0.0
    taking = f"Take {labels.quantity(take)} on the contract" if take else ""
    if not order > 0:
        return f"{taking}, and order nothing more today." if take else "Wait: do not order today."
    lead = plan.calendar.elapsed(p.lead_time or 0.0) if plan else p.lead_time
    late = (
        np.dot(plan.calendar.open_orders[0] > (p.lead_time or 0.0), plan.calendar.open_orders[1])
        if plan and plan.calendar.open_orders
        else 0.0
    )
    fills = highest_level(p.replace(lead_time=lead)) * (1 - 1e-6) <= p.stock + take + order - late
    details = ", ".join(order_details(order, p, plan.calendar.breaks if plan else None, labels))
    size = (
        labels.order(order, p.given())
        if not details
        else labels.quantity(order, digits=12 if p.pack_size else 5)
    )
    text = f"{taking}, and order {size} now" if take else f"Order {size} now"
    text += f" ({details})" if details else ""
    text += ", which fills the store." if fills else "."
    return text + (" Take nothing on the contract." if p.contract_max and not take else "")


def order_details(
    order: float, params: Params, breaks: tuple[Numeric, Numeric] | None, labels: Labels
) -> list[str]:
    """Return the lots of an order above zero, its break, and its trucks."""
    found = []
    if params.pack_size and params.pack_size != 1:
        lots = counted(round(order / params.pack_size), "lot")
        found.append(f"{lots} of {figure(params.pack_size, digits=12)}")
    if breaks:
        reached = [size for size in breaks[0] if order >= size * (1 - 1e-9)]
        price = params.y_bar * (1 - Breaks(*breaks).discount(np.float64(order)))
        at = (
            f"at the break of {figure(reached[-1], digits=9)}"
            if reached
            else "below the first break"
        )
        found.append(f"{at}, for {labels.money(price, digits=6)} each")
    if params.truck_size:
        found.append(f"in {counted(int(trucks(np.float64(order), params.truck_size)), 'truck')}")
    return found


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
        if math.isinf(decision.trigger_price):
            return "An order is due at any likely price."
        return (
            f"An order is due at prices up to {price}; today's is "
            f"{labels.money(decision.params.y_bar)}."
        )
    if decision.trigger_price > decision.params.y_bar and decision.plan:
        return "No order that the terms allow pays from today's stock."
    if decision.trigger_price > decision.params.y_bar:
        limit = f", up to {price}" if math.isfinite(decision.trigger_price) else ""
        return f"The price is expected to rise, so an order is due at some higher prices{limit}."
    now = labels.money(decision.params.y_bar)
    if price == now:
        return f"It is a close call: buy today anyway if the spot price falls at all from {now}."
    if decision.plan and decision.plan.calendar.forward:
        return (
            f"Buy today anyway if the spot price alone falls below {price}, while the forward "
            f"curve stays as it is. It is {now} now."
        )
    return f"Buy today anyway if the price falls below {price}; it is {now} now."


def headline(
    decision: "Decision",
    labels: Labels,
    title: str = "Decision",
    cautions: Sequence[str] = (),
    urgent: Sequence[str] = (),
    otherwise: Sequence[str] = (),
) -> Section:
    """Return the report's first lines.

    What is `urgent` comes before the decision, and what it costs to do `otherwise` after it.
    """
    lines = [*urgent, action(decision, labels), *otherwise]
    if not math.isnan(decision.order_now):
        lines += [_timing(decision, labels), _trigger(decision, labels)]
    if not math.isnan(decision.fill_rate):
        since = "Once an order placed today can arrive, expect" if urgent else "Expect"
        lines.append(f"{since} to meet {percent(decision.fill_rate)} of demand from the shelf.")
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
            *([figure(rungs["take"][i], digits=3)] if "take" in rungs else []),
            "wait" if rung.order == 0 else figure(rung.order, digits=12 if params.pack_size else 3),
            level(rung.s),
            level(rung.S),
        ]
        for i, rung in enumerate(rungs.itertuples())
    ]
    title = f"Price ladder, from a stock of {labels.quantity(params.stock, digits=6)}"
    header = (
        "at a price of",
        *(["take"] if "take" in rungs else []),
        "order",
        "s (reorder at)",
        "S (up to)",
    )
    quoted = decision.plan and decision.plan.calendar.forward
    notes = ["Only today's price changes here: the forward curve stays as quoted."] * bool(quoted)
    return Section(title, header=header, rows=rows, notes=notes, marked=today)
