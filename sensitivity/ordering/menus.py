"""One item's plan, and the orders that it could place today in place of its own."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sensitivity._common.items import one_item
from sensitivity.decisions.rows import solved
from spotinv_jax import Calendar, Params, Plan, Status
from spotinv_jax.extend import Breaks, Numeric, Terms, excess_of, pose

# With a supplier's terms, an item may order up to this many times what would take it to S.
_MOST_TOP_UP = 2.0


class Request(NamedTuple):
    """An item on its calendar.

    `share` is its part of the supplier's fixed cost, which its plan adds to each order.
    """

    params: Params
    calendar: Calendar
    share: float = 0.0

    def value(self, quantities: Numeric) -> Numeric:
        """Return what the goods of each order cost, at the price of its break."""
        sizes = np.asarray(quantities, float)
        breaks = self.calendar.breaks
        return sizes * self.params.y_bar * (1 - (Breaks(*breaks).discount(sizes) if breaks else 0))

    def plan(self, resolution: int) -> Plan:
        """Solve it, without gradients, or raise `ValueError`."""
        item = self.params.replace(fixed_cost=self.params.fixed_cost + self.share)
        item, problem = one_item(item, self.calendar, resolution, "order_list")
        found = solved(problem, with_slopes=False)
        if np.isnan(found.solution.cost):
            problem.solve()
            raise ValueError(Status(found.status).message)
        return Plan.of(item, self.calendar, found)


class Breadth(NamedTuple):
    """Which orders to try besides the item's own: about so many `options`, or none.

    They are no larger than its own, unless it may be `topped_up`, and then go as far as the largest
    of the `values`. An order of just each of those values is tried too.
    """

    options: int = 0
    topped_up: bool = False
    values: tuple[float, ...] = ()


class Menu(NamedTuple):
    """Orders, the item's own first, each with its value, its excess and its take on any contract.

    The excess leaves out today's share of the supplier's fixed cost.
    """

    quantities: Float[np.ndarray, " option"]
    values: Float[np.ndarray, " option"]
    excess: Float[np.ndarray, " option"]
    takes: Float[np.ndarray, " option"]
    cautions: tuple[str, ...]

    @classmethod
    def of(cls, request: Request, breadth: Breadth, resolution: int) -> "Menu":
        """Plan the item and value its orders, or raise `ValueError`."""
        plan = request.plan(resolution)
        sizes = np.append(plan.order_now, _others(request, plan, breadth))
        excess, takes = np.zeros((2, sizes.size))
        if sizes.size > 1:
            problem = pose(plan.params, plan.calendar)
            excess, takes = excess_of(problem, plan.lattice, sizes[0], sizes)
        excess[0] = 0.0
        takes[0] = plan.take_now
        columns = sizes, request.value(sizes), excess - request.share * (sizes > 0), takes
        quantities, values, excess, takes = np.array(columns)[:, np.isfinite(excess)]
        cautions = plan.calendar.cautions(plan.params) + plan.cautions()
        return cls(quantities, values, excess, takes, tuple(cautions))


def _others(request: Request, plan: Plan, breadth: Breadth) -> Float[np.ndarray, " option"]:
    """Return orders that meet the item's terms: every lot if they are few, or evenly spaced."""
    p = pose(plan.params, plan.calendar).params
    own = float(plan.order_now)
    if not breadth.options or not (own or breadth.topped_up):
        return np.zeros(0)
    terms = Terms.of(p)
    discounts = (plan.calendar.breaks or np.zeros((2, 0)))[1]
    worth = np.outer(breadth.values, 1 / (p.y_bar * (1 - np.append(0.0, discounts)))).ravel()
    ends = [0.0, own]
    if breadth.topped_up:
        usual = np.fmax(plan.S - min(plan.s, p.stock), max(own, float(terms.least)))
        ends += [_MOST_TOP_UP * usual, max(_MOST_TOP_UP * usual, worth.max(initial=0) + terms.lot)]
    even = np.interp(np.linspace(0, len(ends) - 1, breadth.options), range(len(ends)), ends)
    if terms.lot and ends[-1] < breadth.options * terms.lot:
        even = np.arange(0, ends[-1] + terms.lot, terms.lot)
    jumps = np.asarray(plan.jumps)
    # A larger order may have the lower value, at a break.
    exact = np.append(worth[worth <= ends[-1]], jumps[jumps <= _MOST_TOP_UP * ends[-1]])
    wanted = np.append(even, exact[: breadth.options])
    sizes = terms.nearest(wanted[wanted > 0], np.float64(max(plan.full - p.stock, 0)))
    sizes = np.unique(np.append(0.0, sizes))
    return sizes[~np.isclose(sizes, own, rtol=1e-12, atol=0)]
