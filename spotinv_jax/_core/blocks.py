"""Mapping a function over rows inside a program, a block of rows at a time."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from spotinv_jax._core import compiling

T = TypeVar("T")

# An accelerator wants this many times the rows that suit a CPU core's cache.
_ACCELERATOR_BLOCKS = 128
# The most working memory of one block on an accelerator. Two blocks may be in flight.
_ACCELERATOR_BYTES = 2**30


def rows_per_block(on_a_cpu: int, bytes_per_row: float = 0.0) -> int:
    """Return the size of a block on the device in use, given the size that suits a CPU."""
    if compiling.on_cpu():
        return on_a_cpu
    fitting = _ACCELERATOR_BYTES // max(bytes_per_row, 1)
    return int(max(1, min(on_a_cpu * _ACCELERATOR_BLOCKS, fitting)))


def over_rows(function: Callable[[Any], T], tree: Any, block: int) -> T:
    """Apply a function of scalars to each element of the broadcast leaves of `tree`.

    Rows go through `vmap` a block at a time, so working memory does not grow with them.
    """
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(tree)))
    if not shape:
        return function(tree)
    rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), tree)
    return _in_blocks(function, rows, shape, block)


def over_vectors(
    function: Callable[[Float[Array, " entry"]], T], vectors: Float[Array, "*row entry"], block: int
) -> T:
    """Like `over_rows`, for a function of the vectors along the last axis."""
    if vectors.ndim == 1:
        return function(vectors)
    return _in_blocks(function, lax.collapse(vectors, 0, -1), vectors.shape[:-1], block)


def _in_blocks(function: Callable[[Any], T], rows: Any, shape: tuple[int, ...], block: int) -> T:
    size = math.prod(shape)
    if block == 1:
        results = lax.map(function, rows)
    elif size <= block:
        results = jax.vmap(function)(rows)
    else:
        # A shorter last block would be compiled separately, so it is filled with the last row.
        index = jnp.minimum(jnp.arange(size + -size % block), size - 1).reshape(-1, block)
        blocks = lax.map(jax.vmap(function), jax.tree.map(lambda x: x[index], rows))
        results = jax.tree.map(lambda x: lax.collapse(x, 0, 2), blocks)
    return jax.tree.map(lambda x: x[:size].reshape(shape + x.shape[1:]), results)
