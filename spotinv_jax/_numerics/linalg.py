"""Linear systems in plain array operations, which are safe to solve in large batches.

jaxlib's CPU kernels split a large batch of LAPACK calls over XLA's thread pool, and block
a thread of that same pool until they finish. Once every thread is blocked so, the process
hangs: on two cores, two solves in flight are enough (seen with jaxlib 0.10.2). So
nothing here calls LAPACK.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, Shaped

from spotinv_jax._core import compiling
from spotinv_jax._core.kernels import as_one_kernel
from spotinv_jax.precision import with_own_settings

# Small linear systems, safe to solve in large batches.

TINY = 2
"""Systems up to this size are written out, so that they fuse across a batch."""


def times(
    matrix: Float[Array, "row column"], vector: Float[Array, " column"]
) -> Float[Array, " row"]:
    """Return matrix @ vector."""
    if vector.size > TINY:
        return matrix @ vector
    return sum((matrix[:, j] * vector[j] for j in range(vector.size)), jnp.zeros(()))


def invert(matrix: Float[Array, "row row"]) -> Float[Array, "row row"]:
    """Invert by Gauss-Jordan elimination with row pivoting."""
    if matrix.shape == (1, 1):
        return 1 / matrix
    if matrix.shape == (2, 2):
        (a, b), (c, d) = matrix
        return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
    size = len(matrix)
    return _eliminated(jnp.hstack([matrix, jnp.eye(size)]), size)[:, size:]


@as_one_kernel
def _eliminated(work: Float[Array, "row column"]) -> Float[Array, "row column"]:
    rows = np.arange(len(work))[:, None]

    def eliminate(
        k: Int[Array, ""], work: Float[Array, "row column"]
    ) -> Float[Array, "row column"]:
        column = lax.dynamic_index_in_dim(work, k, axis=1)
        best = jnp.argmax(jnp.where(rows >= k, jnp.abs(column), -1.0))
        pivot_row = work[best] / column[best]
        cleared = work - column * pivot_row
        return jnp.where(rows == k, pivot_row, jnp.where(rows == best, cleared[k], cleared))

    return lax.fori_loop(0, len(work), eliminate, work)


# Tridiagonal systems in plain array operations, parallel across columns and batches.
#
# JAX's own solver makes one library call for each system with several right sides, on CPUs and on
# GPUs, and these systems are far too small for that. They are diagonally dominant, so nothing
# needs pivoting. Rows are on the first axis, and further axes broadcast.

_row = partial(lax.dynamic_index_in_dim, axis=0, allow_negative_indices=False)
_set_row = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)


class Tridiagonal(NamedTuple):
    """A matrix by its diagonals; `below[0]` and `above[-1]` are zero."""

    below: Float[Array, " row *rest"]
    diagonal: Float[Array, " row *rest"]
    above: Float[Array, " row *rest"]


def previous(x: Shaped[Array, "*axes"], axis: int = 0) -> Shaped[Array, "*axes"]:
    """Return each element's predecessor along `axis`, and 0 for the first."""
    return _shifted(x, axis, 1)


def following(x: Shaped[Array, "*axes"], axis: int = 0) -> Shaped[Array, "*axes"]:
    """Return each element's successor along `axis`, and 0 for the last."""
    return _shifted(x, axis, -1)


def _shifted(x: Shaped[Array, "*axes"], axis: int, by: int) -> Shaped[Array, "*axes"]:
    padding = [(by, -by, 0) if i == axis % x.ndim else (0, 0, 0) for i in range(x.ndim)]
    return lax.pad(x, np.zeros((), x.dtype), padding)


def by_elimination(
    matrix: Tridiagonal, columns: Float[Array, " row *rest"]
) -> Float[Array, " row *rest"]:
    """Solve by Thomas's algorithm: the least arithmetic, a row at a time."""
    below, diagonal, above = matrix
    last = len(diagonal) - 1
    coupling = below * previous(above)

    def pivot(i: Int[Array, ""], p: Float[Array, " row *rest"]) -> Float[Array, " row *rest"]:
        return _set_row(p, _row(p, i) - _row(coupling, i) / _row(p, i - 1), i)

    scale = 1 / lax.fori_loop(1, last + 1, pivot, diagonal)
    below = scale * below
    above = scale * above

    def forward(i: Int[Array, ""], x: Float[Array, " row *rest"]) -> Float[Array, " row *rest"]:
        return _set_row(x, _row(x, i) - _row(below, i) * _row(x, i - 1), i)

    def backward(
        count: Int[Array, ""], x: Float[Array, " row *rest"]
    ) -> Float[Array, " row *rest"]:
        i = last - count
        return _set_row(x, _row(x, i) - _row(above, i) * _row(x, i + 1), i)

    halfway = lax.fori_loop(1, last + 1, forward, scale * columns)
    return lax.fori_loop(1, last + 1, backward, halfway)


def by_reduction(
    matrix: Tridiagonal, columns: Float[Array, " row *rest"]
) -> Float[Array, " row *rest"]:
    """Solve by parallel cyclic reduction: log₂(rows) steps, each over all rows at once.

    See Hockney and Jesshope, *Parallel Computers* (1981).
    """

    def reduce(
        level: Int[Array, ""], system: tuple[Float[Array, " row *rest"], ...]
    ) -> tuple[Float[Array, " row *rest"], ...]:
        # Rolling wraps round, but only into rows whose coefficient is zero by now.
        below, above, x = system
        low, high = ([jnp.roll(a, sign << level, axis=0) for a in system] for sign in (1, -1))
        scale = 1 / (1 - below * low[1] - above * high[0])
        x -= below * low[2] + above * high[2]
        return -scale * below * low[0], -scale * above * high[1], scale * x

    first = tuple(a / matrix.diagonal for a in (matrix.below, matrix.above, columns))
    return lax.fori_loop(0, (len(columns) - 1).bit_length(), reduce, first)[-1]


@jax.custom_jvp
@jax.jit  # so that each shape is traced once
def solve_tridiagonal(
    matrix: Tridiagonal, columns: Float[Array, " row *rest"]
) -> Float[Array, " row *rest"]:
    """Solve in the way that suits the device."""
    return (by_elimination if compiling.on_cpu() else by_reduction)(matrix, columns)


@solve_tridiagonal.defjvp
@with_own_settings
def _solve_jvp(
    primals: tuple, tangents: tuple
) -> tuple[Float[Array, " row *rest"], Float[Array, " row *rest"]]:
    x = solve_tridiagonal(*primals)
    ((below, diagonal, above), d_columns) = tangents
    force = d_columns - below * previous(x) - diagonal * x - above * following(x)
    return x, solve_tridiagonal(primals[0], force)
