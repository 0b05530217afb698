"""The chain rule where a slope may be infinite or NaN, as that of a square root is at 0.

In floating point, 0 × ∞ is NaN. So an input that does not move, but whose slope is infinite,
would spoil the derivative in every other input. Here no change times any slope is zero. This is
the "strong zero" of Iverson, in Knuth's "Two notes on notation" (1992).
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, Scalar

from spotinv_jax.precision import with_own_settings

T = TypeVar("T")


@jax.jit
def times_slope(slope: Float[Array, "*#axes"], change: Float[Array, "*#axes"]) -> Array:
    """Return slope × change, and zero wherever the change is zero, in reverse mode too.

    Reverse mode transposes this product, and JAX cannot transpose a `where` that looks at the
    change. `custom_linear_solve` is the public way to declare a function linear and its own
    transpose, so the part that is not finite goes through that, as a solve with the identity.
    """
    finite = jnp.isfinite(slope)
    not_finite = lax.stop_gradient(jnp.where(finite, 1.0, slope))
    return lax.custom_linear_solve(
        lambda x: x,
        jnp.where(finite, slope, 1.0) * change,
        solve=lambda _, x: jnp.where(x == 0, 0.0, not_finite * x),
        symmetric=True,
    )


def by_partial_derivatives(function: Callable[..., T]) -> Callable[..., T]:
    """Return a function of scalars whose derivative is taken in one argument at a time.

    The other arguments are then constants, whose slopes JAX never evaluates.
    """
    separated = jax.custom_jvp(function)

    @with_own_settings
    def rule(primals: tuple[Scalar, ...], tangents: tuple[Any, ...]) -> tuple[T, T]:
        def contribution(i: int) -> T:
            def of_one(x: Scalar) -> T:
                return function(*primals[:i], x, *primals[i + 1 :])

            _, slopes = jax.jvp(of_one, (primals[i],), (jnp.ones_like(primals[i]),))
            return jax.tree.map(lambda slope: times_slope(slope, tangents[i]), slopes)

        moving = [i for i, change in enumerate(tangents) if not isinstance(change, SymbolicZero)]
        return separated(*primals), jax.tree.map(lambda *x: sum(x), *map(contribution, moving))

    separated.defjvp(rule, symbolic_zeros=True)
    return separated
