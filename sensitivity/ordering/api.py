"""`order_list`: today's best orders for many items, within the limits that they share."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sensitivity._common.figures import figure
from sensitivity._common.items import one_item
from sensitivity._common.progress import progress_bar
from sensitivity.decisions.service import level_problem
from sensitivity.ordering.limits import SharedLimits, Warehouse, limit_costs
from sensitivity.ordering.menus import Menu, Request
from sensitivity.ordering.program import IntegerProgram, Selection
from sensitivity.ordering.result import OrderList
from sensitivity.ordering.suppliers import Supplier, cost_shares
from sensitivity.sweeps.chunks import in_order, worker_count
from spotinv_jax import Calendar, Params
from spotinv_jax.extend import DEFAULT_RESOLUTION, with_own_settings

TIME_LIMIT = 20.0


def order_list(
    items: Sequence[Params],
    calendar: Calendar | Sequence[Calendar],
    budget: float | None = None,
    *,
    stock_value: float | None = None,
    space: float | None = None,
    unit_space: float | Sequence[float] = 1.0,
    suppliers: Sequence[str] | None = None,
    least_value: Mapping[str, float] | None = None,
    shared_cost: Mapping[str, float] | None = None,
    service_level: float | Sequence[float | None] | None = None,
    time_limit: float = TIME_LIMIT,
    resolution: int = DEFAULT_RESOLUTION,
    progress: bool = True,
) -> OrderList:
    """Choose today's orders so that they meet the shared limits at the least expected cost.

    Each item's `Plan.excess` says what its orders would cost, and an integer program picks one for
    each. The limits bind today's orders, and later ones are planned freely.

    Parameters
    ----------
    items, calendar
        The items, all in one currency, and one calendar or one for each. All are reviewed on the
        same dates.
    budget
        The most that the goods of today's spot orders may cost.
    stock_value, space, unit_space
        The most that the stock on hand and on order, with today's orders, may be worth and may
        take up; and what one unit of each item takes up.
    suppliers, least_value, shared_cost
        Each item's supplier; and by supplier, the least value of an order, and a fixed cost that is
        paid once for all its items.
    service_level
        One for all or one for each, in place of the shortage costs, as in `with_service_level`.
    time_limit
        The seconds that each search may take. If they run out, a note says how much may be lost.
    resolution, progress
        As in `batch`.

    Returns
    -------
    OrderList

    Raises
    ------
    ValueError
        If an item or a limit is invalid, an item cannot be solved, or no list meets the limits.

    Examples
    --------
    >>> from spotinv_jax import Calendar, Params
    >>> item = Params(
    ...     mu=0, sigma=0, y_bar=10, alpha=0.08, demand_rate=5200, holding_cost=1,
    ...     shortage_cost=100, fixed_cost=30, pack_size=50,
    ... )
    >>> found = order_list([item, item.replace(y_bar=40)], Calendar(1 / 52, 52), budget=10_000)
    >>> print(found.own, found.quantities, found.value)
    [400. 300.] [400. 100.] 8000.0
    """
    count = len(items := list(items))

    def each(name: str, given: Any) -> list:
        is_one = given is None or isinstance(given, Calendar | str) or np.isscalar(given)
        if not is_one and len(given) != count:
            raise ValueError(f"There are {count} items, but {name} has {len(given)} entries.")
        return count * [given] if is_one else list(given)

    requests, levels = [], each("service_level", service_level)
    for i, (item, dates) in enumerate(zip(items, each("calendar", calendar), strict=True)):
        if not isinstance(dates, Calendar):
            raise TypeError(f"Expected a Calendar, but got {dates!r}.")
        try:
            if levels[i] is not None and (problem := level_problem(levels[i])):
                raise ValueError(problem)
            item = item if levels[i] is None else item.replace(shortage_cost=1.0)
            requests.append(Request(one_item(item, dates, resolution, "It")[0], dates, levels[i]))
        except ValueError as error:
            raise ValueError(f"Item {i}: {error}") from None
    names, least, shared = each("suppliers", suppliers), least_value or {}, shared_cost or {}
    terms = {}
    for name in dict.fromkeys([*least, *shared]):
        if not (own := tuple(i for i in range(count) if names[i] == name)):
            raise ValueError(f"No item has the supplier {name!r}. Give each item's in suppliers.")
        terms[name] = Supplier(own, least.get(name, 0.0), shared.get(name, 0.0))
    per_unit = dict(enumerate(each("unit_space", unit_space)))
    warehouses = {} if space is None else {"": Warehouse(space, per_unit)}
    limits = SharedLimits(budget, stock_value, warehouses, terms)
    found = best_list(with_shares(requests, limits), limits, time_limit, resolution, progress)
    for i, problem in found.problems.items():
        raise ValueError(f"Item {i}: {problem}")
    return found


def with_shares(requests: Sequence[Request], limits: SharedLimits) -> list[Request]:
    """Give each item its share of its supplier's fixed cost."""
    found = list(requests)
    for items, _, fixed_cost in (x for x in limits.suppliers.values() if x.items and x.fixed_cost):
        periods = [found[i].calendar.period for i in items]
        shares = cost_shares([found[i].params for i in items], periods, fixed_cost)
        for i, share in zip(items, shares, strict=True):
            found[i] = found[i]._replace(share=float(share))
    return found


def best_list(
    requests: Sequence[Request],
    limits: SharedLimits,
    time_limit: float,
    resolution: int,
    progress: bool,
) -> OrderList:
    """Plan the items on every core, and choose among the orders of those that can be solved."""
    if not time_limit > 0:
        raise ValueError(f"time_limit is {time_limit:g}, but must be more than 0 seconds.")

    @with_own_settings
    def menu(i: int) -> Menu | str:
        try:
            return Menu.of(requests[i], limits.breadth(i, len(requests)), resolution)
        except ValueError as error:
            return str(error)

    menus, problems = dict[int, Menu](), dict[int, str]()
    with progress_bar(len(requests), "items", progress) as bar:
        for i, found in enumerate(in_order(menu, range(len(requests)), worker_count())):
            if isinstance(found, Menu):
                menus[i] = found
            else:
                problems[i] = found
            bar.update()
    program = limits.program(requests, menus, time_limit)
    chosen = program.best()
    unlimited = {name: x._replace(least_value=0.0) for name, x in program.suppliers.items()}
    free = dataclasses.replace(program, caps={}, suppliers=unlimited).best(list(menus), chosen)

    def column(name: str, options: Mapping[int, int]) -> np.ndarray:
        found = {i: getattr(x, name)[options[i]] for i, x in menus.items()}
        return np.array([found.get(i, np.nan) for i in range(len(requests))])

    return OrderList(
        quantities=column("quantities", chosen.options),
        values=column("values", chosen.options),
        takes=column("takes", chosen.options),
        own=column("quantities", dict.fromkeys(menus, 0)),
        excess=chosen.cost - free.cost,
        limits=tuple(limit_costs(program, chosen)),
        fixed_costs={
            name: x.fixed_cost
            for name, x in program.suppliers.items()
            if x.fixed_cost and program.ordered_from(name, chosen.options)
        },
        problems=problems,
        cautions={i: x.cautions for i, x in menus.items() if x.cautions},
        notes=_notes(program, chosen, limits),
    )


def _notes(program: IntegerProgram, chosen: Selection, limits: SharedLimits) -> tuple[str, ...]:
    notes = []
    if chosen.gap:
        notes.append(
            f"The search ran out of time. The list meets every limit, but may cost up to "
            f"{figure(chosen.gap, digits=2)} more than the best."
        )
    for name, (items, least, _) in program.suppliers.items():
        if not any(program.menus[i].quantities[0] for i in items):
            continue
        start = f"Nothing can be ordered from {name}: its least order of {figure(least, digits=7)}"
        if limits.budget is not None and least > limits.budget:
            notes.append(f"{start} is more than the budget.")
        elif least > sum(program.menus[i].values.max() for i in items) * (1 + 1e-12):
            notes.append(f"{start} is more than its items' terms and stores allow.")
    return tuple(notes)
