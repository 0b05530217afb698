"""Interpolating between nodes, by the polynomial through the nearest six, in Lagrange's form."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

_POINTS = 6


def nearest(
    positions: Float[Array, " node"],
    values: Float[Array, "point node"],
    at: Float[Array, " point"],
    first: Int[np.ndarray, " point"],
) -> tuple[Float[Array, "point 6"], Float[Array, "point 6"]]:
    """Return the positions and values of the nodes around each point of `at`.

    Point i reads row i of `values`, and uses no node before `first[i]`.
    """
    start = jnp.sum(positions < at[:, None], axis=1) - _POINTS // 2
    index = jnp.clip(start, first, positions.size - _POINTS)[:, None] + np.arange(_POINTS)
    return positions[index], jnp.take_along_axis(values, index, axis=1, mode="clip")


def lagrange(
    positions: Float[Array, "*grid point 6"],
    values: Float[Array, "*grid point 6"],
    at: Float[Array, " point"],
) -> Float[Array, "*grid point"]:
    """Evaluate at `at` the polynomials through the points along the last axis."""
    own = np.eye(_POINTS, dtype=bool)
    gaps = jnp.where(own, 1.0, positions[..., None] - positions[..., None, :])
    factors = jnp.where(own, 1.0, (at[..., None] - positions)[..., None, :] / gaps)
    return jnp.sum(values * jnp.prod(factors, axis=-1), axis=-1)
