"""Choosing one order for each item, as an integer program.

    minimise    Σ excess[i, j] x[i, j] + Σ fixed_cost[k] y[k]
    subject to  Σⱼ x[i, j] = 1                           for each item i,
                Σ use[i, j] x[i, j] ≤ limit              for each cap,
                Σⱼ (quantity[i, j] > 0) x[i, j] ≤ y[k]   for each item i of supplier k,
                Σ value[i, j] x[i, j] ≥ least[k] y[k]    for each supplier k,

where x says which option j each item takes, and y whether the supplier gets an order.
"""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # its parts take a while to load, so they do that on first use
from jaxtyping import Float

from sensitivity.ordering.menus import Menu
from spotinv_jax import Params

# A supplier's terms for a whole order, and how its items share the fixed cost.


class Supplier(NamedTuple):
    """The places of its `items`, the least value of an order, and the fixed cost of any order."""

    items: tuple[int, ...]
    least_value: float = 0.0
    fixed_cost: float = 0.0


def cost_shares(
    items: Sequence[Params], periods: Sequence[float], fixed_cost: float
) -> Float[np.ndarray, " item"]:
    """Share a fixed cost so that the items which are ordered most often get one economic cycle.

    This is the allocation of Atkins and Iyogun (1988). If later orders were planned as free of the
    cost, paying it today would always look like a loss, and no item would join another's order.
    The review `periods` are one length of time, each in its item's own unit.
    """
    own = np.array([p.fixed_cost for p in items])
    carrying = np.array([(p.holding_cost + p.alpha * p.y_bar) * p.demand_rate / 2 for p in items])
    carrying *= np.square(periods)
    # An item's squared cycle is its fixed cost over its carrying. The shortest are raised together.
    order = np.argsort(own / carrying)
    squared_cycle = np.min((fixed_cost + own[order].cumsum()) / carrying[order].cumsum())
    return np.maximum(squared_cycle * carrying - own, 0.0) * (fixed_cost > 0)


# A limit that is missed by less than this share of itself is met, but for rounding.
_ROUNDING = 1e-12
# The search stops when no list can be cheaper by more than this share of the excess.
_GAP = 1e-4


class Cap(NamedTuple):
    """A limit, and by item what each option uses of it."""

    limit: float
    uses: Mapping[int, Float[np.ndarray, " option"]]

    def used(self, options: Mapping[int, int]) -> float:
        """Return how much the chosen options use."""
        return float(sum(x[options[item]] for item, x in self.uses.items()))


class Selection(NamedTuple):
    """Each item's option, their cost, and how much less the best may cost if time ran out."""

    options: dict[int, int]
    cost: float
    gap: float = 0.0


@dataclasses.dataclass(frozen=True)
class IntegerProgram:
    """The menus by the items' places, and the caps and the suppliers by their names."""

    menus: Mapping[int, Menu]
    caps: Mapping[str, Cap]
    suppliers: Mapping[str, Supplier]
    time_limit: float

    def ordered_from(self, name: str, options: Mapping[int, int]) -> float:
        """Return the value of one supplier's order."""
        return float(sum(self.menus[i].values[options[i]] for i in self.suppliers[name].items))

    def cost(self, options: Mapping[int, int]) -> float:
        """Return the excess of the options, with the suppliers' fixed costs."""
        fixed = (x.fixed_cost for n, x in self.suppliers.items() if self.ordered_from(n, options))
        return float(sum(x.excess[options[i]] for i, x in self.menus.items()) + sum(fixed))

    def allows(self, options: Mapping[int, int]) -> bool:
        """Whether the options meet every limit."""
        return all(
            x.used(options) <= x.limit * (1 + _ROUNDING) for x in self.caps.values()
        ) and all(
            not 0 < self.ordered_from(name, options) < x.least_value * (1 - _ROUNDING)
            for name, x in self.suppliers.items()
        )

    def best(
        self, free: Collection[int] | None = None, start: Selection | None = None
    ) -> Selection:
        """Return the cheapest options, or raise `ValueError`.

        With a `start`, which must be allowed, only the `free` items may change.
        """
        held = {i: j for i, j in start.options.items() if i not in (free or ())} if start else {}
        own = dict.fromkeys(self.menus, 0) | held
        if self.allows(own) and not any(x.fixed_cost for x in self.suppliers.values()):
            return Selection(own, self.cost(own))
        # The solver meets a limit only to its own tolerance, so one that it misses gets a margin.
        for margin in (0.0, 1e-5):
            found = self._solve(held, margin)
            if found and self.allows(found.options):
                return start if start and start.cost < found.cost else found
        if start:
            return start
        raise ValueError(
            f"No list was found that meets these together: {', '.join(self.caps)}. Raise one of "
            f"them, or allow more than {self.time_limit:g} seconds."
        )

    def _solve(self, held: Mapping[int, int], margin: float) -> Selection | None:
        offered = {
            i: np.array([held[i]]) if i in held else np.arange(x.excess.size)
            for i, x in self.menus.items()
        }
        ends = np.cumsum([0, *(x.size for x in offered.values())])
        first = dict(zip(offered, ends, strict=False))
        count = ends[-1] + len(self.suppliers)

        def row(terms: Mapping[int, np.ndarray], supplier: int = 0, weight: float = 0.0) -> object:
            """Return the coefficients of some items' options, and of one supplier's y."""
            columns = [first[i] + np.arange(offered[i].size) for i in terms]
            values = [x[offered[i]] for i, x in terms.items()]
            if weight:
                columns = [*columns, [ends[-1] + supplier]]
                values = [*values, [weight]]
            places = np.concatenate([np.zeros(0, int), *columns])
            return scipy.sparse.coo_array(
                (np.concatenate([[], *values]), (0 * places, places)), (1, count)
            )

        rows = [(row({i: np.ones(x.excess.size)}), 1.0, 1.0) for i, x in self.menus.items()]
        rows += [(row(x.uses), -np.inf, x.limit * (1 - margin)) for x in self.caps.values()]
        for k, (items, least, _) in enumerate(self.suppliers.values()):
            rows += [
                (row({i: np.sign(self.menus[i].quantities)}, k, -1), -np.inf, 0) for i in items
            ]
            values = {i: self.menus[i].values for i in items}
            rows.append((row(values, k, -least * (1 + margin)), 0.0, np.inf))
        matrix, low, high = zip(*rows, strict=True)
        costs = [x.excess[offered[i]] for i, x in self.menus.items()]
        found = scipy.optimize.milp(
            np.concatenate([*costs, [x.fixed_cost for x in self.suppliers.values()]]),
            integrality=np.ones(count),
            bounds=scipy.optimize.Bounds(0, 1),
            constraints=scipy.optimize.LinearConstraint(
                scipy.sparse.csr_matrix(scipy.sparse.vstack(matrix)), low, high
            ),
            options={"time_limit": self.time_limit, "mip_rel_gap": _GAP},
        )
        if found.x is None:
            return None
        parts = zip(offered.items(), np.split(found.x, ends[1:]), strict=False)
        options = {i: int(each[x.argmax()]) for (i, each), x in parts}
        gap = found.fun - found.mip_dual_bound if found.status else 0.0
        return Selection(options, self.cost(options), gap)
