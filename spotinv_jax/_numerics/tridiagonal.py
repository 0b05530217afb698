"""Tridiagonal systems in plain array operations, parallel across columns and batches.

JAX's own solver makes one library call for each system with several right sides, on CPUs
and on GPUs, and these systems are far too small for that. They are diagonally dominant,
so nothing needs pivoting. Rows are on the first axis, and further axes broadcast.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, Shaped

from spotinv_jax._core import compiling
from spotinv_jax.precision import with_own_settings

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
    last, coupling = len(diagonal) - 1, below * previous(above)

    def pivot(i: Int[Array, ""], p: Float[Array, " row *rest"]) -> Float[Array, " row *rest"]:
        return _set_row(p, _row(p, i) - _row(coupling, i) / _row(p, i - 1), i)

    scale = 1 / lax.fori_loop(1, last + 1, pivot, diagonal)
    below, above = scale * below, scale * above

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
    x, ((below, diagonal, above), d_columns) = solve_tridiagonal(*primals), tangents
    force = d_columns - below * previous(x) - diagonal * x - above * following(x)
    return x, solve_tridiagonal(primals[0], force)
