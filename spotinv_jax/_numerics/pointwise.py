"""Cheap derivatives for functions that work on each element by itself.

One pull-back then gives every element's slope in every argument. So the work of differentiating
is done once, and each further direction costs only a sum of products.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from spotinv_jax.params import Numeric
from spotinv_jax.precision import with_own_settings


def pointwise_jvp(
    function: Callable[..., Array], primals: Sequence[Numeric], tangents: Sequence[Numeric]
) -> tuple[Array, Array]:
    """Like `jax.jvp`, where the arguments broadcast to the shape of the result."""
    value, pull_back = jax.vjp(function, *jnp.broadcast_arrays(*primals))
    # The barriers keep XLA from working these out again in each kernel that reads them.
    value, *slopes = map(lax.optimization_barrier, (value, *pull_back(jnp.ones_like(value))))
    first, *rest = (slope * d for slope, d in zip(slopes, tangents, strict=True))
    return value, sum(rest, first)


def pointwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """Have `function` differentiated by `pointwise_jvp`."""
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(with_own_settings(lambda *both: pointwise_jvp(function, *both)))
    return wrapped
