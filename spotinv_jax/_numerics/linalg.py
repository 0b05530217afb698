"""Small linear systems, safe to solve in large batches.

jaxlib's CPU kernels split a large batch of LAPACK calls over XLA's thread pool, and block
a thread of that same pool until they finish. Once every thread is blocked so, the process
hangs: on two cores, two solves in flight are enough (seen with jaxlib 0.10.2). So
nothing here calls LAPACK.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from spotinv_jax._core.kernels import as_one_kernel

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
