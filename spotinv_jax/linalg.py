"""Small linear systems, safe to solve in large batches.

jaxlib's CPU kernels split a large batch of LAPACK calls over XLA's thread pool, and block
a thread of that same pool until they finish. Once every thread is blocked so, the process
hangs: on two cores, two solves in flight are enough (seen with jaxlib 0.10.2). So the
inverse here avoids LAPACK, and tridiagonal batches are kept too small to be split.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

TINY = 2
"""Systems up to this size are written out, so that they fuse across a batch."""

# jaxlib splits a batch from 200,000 operations, and a tridiagonal unknown takes about 8.
_UNKNOWNS_PER_CALL = 10_000


def times(matrix: Array, vector: Array) -> Array:
    """Return matrix @ vector."""
    if vector.size > TINY:
        return matrix @ vector
    return sum((matrix[:, j] * vector[j] for j in range(vector.size)), jnp.zeros(()))


def invert(matrix: Array) -> Array:
    """Invert by Gauss-Jordan elimination with row pivoting."""
    if matrix.shape == (1, 1):
        return 1 / matrix
    if matrix.shape == (2, 2):
        (a, b), (c, d) = matrix
        return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
    size = len(matrix)
    rows = np.arange(size)[:, None]

    def eliminate(k: Array, work: Array) -> Array:
        column = lax.dynamic_index_in_dim(work, k, axis=1)
        best = jnp.argmax(jnp.where(rows >= k, jnp.abs(column), -1.0))
        pivot_row = work[best] / column[best]
        cleared = work - column * pivot_row
        return jnp.where(rows == k, pivot_row, jnp.where(rows == best, cleared[k], cleared))

    return lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))[:, size:]


class Tridiagonal(NamedTuple):
    """Matrices by their diagonals; `below[..., 0]` and `above[..., -1]` are zero."""

    below: Array
    diagonal: Array
    above: Array


def solve_tridiagonal(matrix: Tridiagonal, right_side: Array) -> Array:
    """Solve one system, differentiably."""
    below, diagonal, above = matrix

    def solve(matrix: Tridiagonal, b: Array) -> Array:
        return _solve_stack(Tridiagonal(*(x[None] for x in matrix)), b[None, :, None])[0, :, 0]

    return lax.custom_linear_solve(
        lambda x: below * jnp.roll(x, 1) + diagonal * x + above * jnp.roll(x, -1),
        right_side,
        solve=lambda _, b: solve(matrix, b),
        transpose_solve=lambda _, b: solve(
            Tridiagonal(jnp.roll(above, 1), diagonal, jnp.roll(below, -1)), b
        ),
    )


@custom_vmap
def _solve_stack(matrices: Tridiagonal, columns: Array) -> Array:
    """Solve a stack of systems, with right sides indexed by [system, row, column]."""

    def at_once(matrices: Tridiagonal, columns: Array) -> Array:
        return lax.linalg.tridiagonal_solve(*matrices, columns)

    per_call = max(1, _UNKNOWNS_PER_CALL // max(1, columns[0].size))
    if len(columns) <= per_call:
        return at_once(matrices, columns)
    return lax.platform_dependent(
        (matrices, columns),
        cpu=lambda stack: lax.map(lambda one: at_once(*one), stack, batch_size=per_call),
        default=lambda stack: at_once(*stack),
    )


@_solve_stack.def_vmap
def _solve_batch(
    size: int, batched: list, matrices: Tridiagonal, columns: Array
) -> tuple[Array, bool]:
    """Fold the batch into the columns if it shares its matrices, or else into the stack."""
    if not any(batched[0]):
        side_by_side = jnp.moveaxis(columns, 0, 2)
        solved = _solve_stack(matrices, lax.collapse(side_by_side, 2))
        return jnp.moveaxis(solved.reshape(side_by_side.shape), 2, 0), True
    matrices, columns = batch_all(size, batched, [matrices, columns])
    solved = _solve_stack(*jax.tree.map(lambda x: lax.collapse(x, 0, 2), (matrices, columns)))
    return solved.reshape(columns.shape), True


def batch_all(size: int, batched: list, arguments: list) -> list:
    """In a `custom_vmap` rule, give a leading batch axis to the arrays that lack one."""
    return jax.tree.map(lambda x, has: x if has else lax.broadcast(x, [size]), arguments, batched)
