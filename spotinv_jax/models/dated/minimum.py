"""Two searches for the best level to order up to, from every level at once.

In both, the argmin is packed into the low 13 bits of the mantissa, so that one `minimum` finds it
along with the least value. That changes the value by 2e-12 of its size.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

_LEVEL_BITS = 2**13 - 1
FORBIDDEN = 2.0**1000
"""The cost of what is not allowed. Infinity would not do, since it has no mantissa to use."""

Table = Float[Array, "node level"]
Argmin = tuple[Int[Array, "node level"], Bool[Array, "node level"]]
"""The best level, and whether any is allowed. If none is, the level is the next one up."""


class Window(NamedTuple):
    """The sizes that an order may have, in steps: from `first` to `last`, `stride` apart."""

    first: Int[Array, ""]
    last: Int[Array, ""]
    stride: Int[Array, ""]

    @property
    def length(self) -> Int[Array, ""]:
        """How many sizes there are."""
        return (self.last - self.first) // self.stride + 1


def running_minimum(table: Table, window: Window) -> Argmin:
    """Find the least entry in the window above each level.

    The span that is covered doubles at each pass, as in the prefix scan of Hillis and Steele
    (1986), so a window of n sizes takes log₂ n passes over the table.
    """

    def double(state: tuple[Int[Array, ""], Table]) -> tuple[Int[Array, ""], Table]:
        covered, least = state
        more = jnp.minimum(covered, window.length - covered)
        return covered + more, jnp.minimum(least, _raised(_padded(least), more * window.stride))

    first = jnp.asarray(1), _marked(table, np.arange(table.shape[1]))
    _, least = lax.while_loop(lambda state: state[0] < window.length, double, first)
    return _argmin(jnp.where(window.length > 0, _raised(_padded(least), window.first), FORBIDDEN))


def menu_minimum(table: Table, costs: Float[Array, "node size"], window: Window) -> Argmin:
    """Find the least sum of a size's cost and the entry so far above each level. Try every size."""
    padded, costs = _padded(table), jnp.minimum(costs, FORBIDDEN)

    def try_size(i: Int[Array, ""], least: Table) -> Table:
        size = window.first + i * window.stride
        total = _raised(padded, size) + lax.dynamic_slice_in_dim(costs, size, 1, axis=1)
        return jnp.minimum(least, _marked(total, np.arange(table.shape[1]) + size))

    return _argmin(lax.fori_loop(0, window.length, try_size, jnp.full_like(table, FORBIDDEN)))


def _marked(table: Table, level: Int[Array | np.ndarray, " level"]) -> Table:
    return (table.view(int) & ~_LEVEL_BITS | level & _LEVEL_BITS).view(float)


def _argmin(least: Table) -> Argmin:
    exists, count = least < FORBIDDEN / 2, least.shape[1]
    level = jnp.where(exists, least.view(int) & _LEVEL_BITS, np.arange(count) + 1)
    return jnp.minimum(level, count - 1).astype(jnp.int32), exists


def _padded(table: Table) -> Float[Array, "node 2*level"]:
    return jnp.pad(table, ((0, 0), (0, table.shape[1])), constant_values=FORBIDDEN)


def _raised(padded: Float[Array, "node 2*level"], by: Int[Array, ""]) -> Table:
    """Return the table a whole number of levels higher up."""
    count = padded.shape[1] // 2
    return lax.dynamic_slice_in_dim(padded, by, count, axis=1, allow_negative_indices=False)
