"""A log of review dates, the orders that could have been placed on each, and what those cost."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Bool, Float

from spotinv_jax import Params, Plan
from spotinv_jax.extend import Engine, Numeric, Orders, Problem, compiled, totals_between

COLUMNS = ("y_bar", "stock", "order_now")

# On each date, this many orders are tried, up to so many times the largest in the log.
_ALTERNATIVES, _LARGEST = 200, 2.0
_MOST_JUMPS = 24
# One solve serves prices within this share of its nodes' reach, and at least within this distance.
_SERVED, _LEAST_DISTANCE = 0.5, 0.03


def checked_log(log: Any, params: Params) -> pd.DataFrame:
    """Return the log's `COLUMNS`, or raise `ValueError`. Without prices, the item's serves."""
    frame = pd.DataFrame(log)
    if missing := [name for name in COLUMNS[1:] if name not in frame]:
        raise ValueError(
            f"The log has no {' or '.join(missing)}. It needs y_bar, stock and order_now for each "
            "review date, with an order_now of 0 where nothing was ordered."
        )
    frame = frame.assign(y_bar=frame.get("y_bar", params.y_bar))[list(COLUMNS)]
    frame = frame.apply(pd.to_numeric, errors="coerce").astype(float)
    for name, wrong, allowed in (
        ("y_bar", ~(frame["y_bar"] > 0), "above 0"),
        ("stock", frame["stock"].isna(), "a number"),
        ("order_now", ~(frame["order_now"] >= 0), "0 or more, with 0 for a wait"),
    ):
        if (wrong := wrong | np.isinf(frame[name])).any():
            raise ValueError(
                f"In row {frame.index[wrong][0]} of the log, {name} must be {allowed}."
            )
    if (frame["order_now"] > 0).sum() < 3:
        raise ValueError("The log needs at least three orders.")
    return frame


@dataclasses.dataclass(frozen=True, eq=False)
class Alternatives:
    """The orders to compare on each date, the observed one first, and where to solve for them.

    A few `anchors` are solved, as today's price, and each date belongs to the `nearest`.
    """

    orders: Orders
    possible: Bool[np.ndarray, "date order"]
    anchors: Float[np.ndarray, " anchor"]
    nearest: Numeric
    span: tuple[np.float64, np.float64]
    sizes: tuple[int, int]

    @classmethod
    def of(cls, log: pd.DataFrame, plan: Plan) -> "Alternatives":
        """Choose them around a `plan` of the item."""
        p, (price, stock, chosen) = plan.params, log.to_numpy().T
        largest, lot = _LARGEST * chosen.max(), p.pack_size or 0.0
        step = lot * np.ceil(largest / _ALTERNATIVES / lot) if lot else largest / _ALTERNATIVES
        # Each date's orders are evenly spaced through its own, so that one is like any other.
        offset = 0.0 if lot else np.where(chosen > 0, chosen % step, step / 2)[:, None]
        even = offset + step * np.arange(_ALTERNATIVES)
        jumps = np.zeros(0) if plan.jumps is None else np.asarray(plan.jumps)
        exact = [0.0, p.min_order or 0.0, p.max_order or 0.0, *jumps[:_MOST_JUMPS]]
        sizes = np.hstack([chosen[:, None], np.outer(np.ones_like(price), exact), even])
        possible = sizes <= largest
        repeats = np.isclose(sizes[:, :, None], sizes[:, None, : len(exact) + 1], rtol=1e-6)
        possible &= ~(repeats & np.tri(sizes.shape[1], len(exact) + 1, -1, bool)).any(axis=2)

        reach = float(plan.lattice.nodes[-1]) * p.sigma * plan.calendar.period**0.5
        anchors, nearest = _anchors(price, max(_SERVED * reach, _LEAST_DISTANCE))
        levels, margin = np.asarray(plan.lattice.levels), chosen.max() / 2
        span = (
            min(levels.min(), stock.min() - margin),
            max(levels.max(), (stock + chosen).max() + 2 * margin),
        )
        possible &= stock[:, None] + sizes <= span[1]
        orders = Orders(stock[:, None], price[:, None], np.where(possible, sizes, 0.0))
        return cls(
            orders, possible, anchors, nearest, span, (2 * levels.shape[1], plan.lattice.nodes.size)
        )

    def costs(self, problem: Problem) -> tuple[Array, Array]:
        """Return the cost of each order, and whether it could be chosen. It can be traced."""
        column = problem.columns(["y_bar"])[0]
        where = self.span, self.orders, self.anchors, self.nearest
        costs, allowed = _at_anchors(
            problem.vectors(), problem.engine, (*self.sizes, column), *where
        )
        return costs, jnp.asarray(self.possible & allowed).at[:, 0].set(True)

    def with_slopes(
        self, problem: Problem, directions: Float[np.ndarray, "parameter entry"]
    ) -> tuple:
        """Return the costs, their slopes along the `directions`, and which orders are allowed."""
        column = problem.columns(["y_bar"])[0]
        where = self.span, self.orders, self.anchors, self.nearest
        found = _with_slopes(
            problem.vectors(), problem.engine, (*self.sizes, column), directions, where
        )
        return jax.tree.map(np.asarray, found)


def _anchors(prices: Float[np.ndarray, " date"], distance: float) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.log([prices.min(), prices.max()])
    count = max(int(np.ceil((high - low) / (2 * distance))), 1)
    centres = low + (high - low) * (np.arange(count) + 0.5) / count
    used, nearest = np.unique(
        np.abs(np.log(prices)[:, None] - centres).argmin(axis=1), return_inverse=True
    )
    return np.exp(centres[used]), nearest


@compiled(static_argnums=(1, 2))
def _at_anchors(
    vector: Array,
    engine: Engine,
    shape: tuple[int, int, int],
    span: tuple,
    orders: Orders,
    anchors: Array,
    nearest: Array,
) -> tuple[Array, Array]:
    levels, nodes, column = shape

    def at(price: Array) -> tuple[Array, Array, Array]:
        return totals_between(vector.at[column].set(price), engine, levels, nodes, span, orders)

    costs, _, allowed = jax.lax.map(at, anchors)
    return costs[nearest, np.arange(nearest.size)], allowed[0]


@compiled(static_argnums=(1, 2))
def _with_slopes(
    vector: Array, engine: Engine, shape: tuple, directions: Array, where: tuple
) -> tuple:
    def along(direction: Array) -> tuple:
        return jax.jvp(
            lambda x: _at_anchors(x, engine, shape, *where), (vector,), (direction,), has_aux=True
        )

    return jax.vmap(along, out_axes=(None, -1, None))(directions)
