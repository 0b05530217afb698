"""Two grids side by side in one array, so that the code for them is compiled once.

The coarse grid has every second node and level of the fine one. Its nodes come first, and since
no price moves past the end of a grid, the two do not interact. It has fewer levels, so it repeats
its lowest until both end on the same row.
"""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Shaped

from spotinv_jax.params import Numeric

T = TypeVar("T")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Columns:
    """One grid of so many `nodes`, after its coarse grid if it is `paired`."""

    nodes: int
    paired: bool = False

    @property
    def _strides(self) -> Int[np.ndarray, " grid"]:
        return np.array([2, 1] if self.paired else [1])

    @property
    def today(self) -> Int[np.ndarray, " grid"]:
        """The column at today's price, in each grid."""
        counts = (self.nodes - 1) // self._strides + 1
        return np.cumsum(counts) - counts + counts // 2

    def row_of(self, level: int, levels: int) -> Int[np.ndarray, " grid"]:
        """Return the highest row in each grid that holds that one of so many `levels`."""
        return levels - 1 - (levels - 1 - level) // self._strides

    def take_levels(self, values: Float[Array, " level"]) -> Float[Array, "level grid"]:
        """Lay out values at the levels by [row, grid]."""
        if not self.paired:
            return values[:, None]
        top = len(values) - 1
        return values[np.maximum(top - np.arange(top, -1, -1)[:, None] * self._strides, 0)]

    def spread(self, values: Shaped[Numeric, "*level grid"]) -> Shaped[Numeric, "*level node"]:
        """Make values by [..., grid] broadcast against those by [..., column]."""
        if not self.paired:
            return values
        is_fine = np.arange(self.nodes // 2 + 1 + self.nodes) > self.nodes // 2
        xp = np if isinstance(values, np.ndarray) else jnp
        return xp.where(is_fine, values[..., 1:], values[..., :1])


def side_by_side(
    coarse: Shaped[Array, "*fewer_levels coarse"], fine: Shaped[Array, "*level fine"]
) -> Shaped[Array, "*level coarse+fine"]:
    """Join two arrays by [node], or by [level, node]."""
    if fine.ndim > 1:
        coarse = coarse[np.maximum(np.arange(len(coarse) - len(fine), len(coarse)), 0)]
    return jnp.concatenate([coarse, fine], axis=-1)


def apart(pair: T, nodes: int) -> tuple[T, T]:
    """Split what is by [..., column] in a `pair`, whose fine grid has so many `nodes`."""

    def part(count: int, columns: slice) -> T:
        def take(x: Any) -> Any:
            if isinstance(x, Columns):
                return Columns(count)
            return x[..., columns] if jnp.ndim(x) else x

        return jax.tree.map(take, pair, is_leaf=lambda x: isinstance(x, Columns))

    return part(nodes // 2 + 1, np.s_[:-nodes]), part(nodes, np.s_[-nodes:])
