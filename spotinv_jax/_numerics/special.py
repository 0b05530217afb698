"""Exponentials with their leading terms cancelled by hand."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

# Below this size the series is used. Its first omitted term is under 1e-17.
_SERIES_LIMIT = 0.1
_SERIES_TERMS = 10


def _series(x: Float[Array, "*axes"], first: int) -> Float[Array, "*axes"]:
    """Sum x**k / (first + k)! over k."""
    total = jnp.zeros_like(x)
    for k in reversed(range(_SERIES_TERMS)):
        total = total * x + 1 / math.factorial(first + k)
    return total


def exprel(x: Float[Array, "*axes"]) -> Float[Array, "*axes"]:
    """Return (exp(x) - 1) / x, smooth through its value 1 at x = 0."""
    small = jnp.abs(x) < _SERIES_LIMIT
    large_x = jnp.where(small, 1.0, x)
    series = _series(jnp.where(small, x, 0.0), 1)
    return jnp.where(small, series, jnp.expm1(large_x) / large_x)


@jax.custom_jvp
def exp_excess(x: Float[Array, "*axes"]) -> Float[Array, "*axes"]:
    """Return exp(x) - 1 - x, accurate near x = 0."""
    small = jnp.abs(x) < _SERIES_LIMIT
    return jnp.where(small, x * x * _series(x, 2), jnp.expm1(x) - x)


exp_excess.defjvps(lambda dx, _, x: jnp.expm1(x) * dx)


def split_at_zero(x: Float[Array, "*axes"]) -> tuple[Float[Array, "*axes"], Float[Array, "*axes"]]:
    """Return max(x, 0) and min(x, 0), with the slope at 0 given whole to the first."""
    return jnp.where(x >= 0, x, 0.0), jnp.where(x >= 0, 0.0, x)


def arcsinh(x: Float[Array, "*axes"]) -> Float[Array, "*axes"]:
    """Return arcsinh x. JAX's own guards against overflow, and so compiles to many kernels."""
    size = jnp.abs(x)
    return jnp.sign(x) * jnp.log1p(size + size * size / (1 + jnp.sqrt(1 + size * size)))
