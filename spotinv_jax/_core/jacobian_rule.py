"""Derivatives of every mode and order, from Jacobians that are worked out forward.

A solve has few inputs, so its whole Jacobian costs little more than one column. Reverse
mode then only multiplies by a matrix, and every transform reuses one compiled program.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spotinv_jax._core.compiling import compiled
from spotinv_jax.params import Numeric
from spotinv_jax.precision import with_own_settings

Function = Callable[[Array], Array]
WithJacobian = Callable[[Array], tuple[Array, Array]]


def by_jacobian(value: Function, with_jacobian: WithJacobian | None = None) -> Function:
    """Return `value`, with its derivative taken from `with_jacobian`, or else in forward mode.

    Both map vectors on a last axis, and treat any axes before it as independent rows.
    """
    value_and_jacobian = with_jacobian or _forward_jacobian(value)

    def joined(x: Array) -> Array:
        y, jacobian = value_and_jacobian(x)
        return jnp.concatenate([y, jax.lax.collapse(jacobian, x.ndim - 1)], axis=-1)

    @functools.cache  # built on demand, since there is always a next order
    def one_order_up() -> Function:
        return by_jacobian(joined)

    function = jax.custom_jvp(with_own_settings(value))

    @function.defjvp
    @with_own_settings
    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (x,), (dx,) = primals, tangents
        both = one_order_up()(x)
        y, jacobian = jnp.split(both, [both.shape[-1] // (1 + x.shape[-1])], axis=-1)
        return y, jnp.sum(jacobian.reshape(*y.shape, x.shape[-1]) * dx[..., None, :], axis=-1)

    return function


def _forward_jacobian(function: Function) -> WithJacobian:
    def with_jacobian(x: Array) -> tuple[Array, Array]:
        def along(direction: Numeric) -> tuple[Array, Array]:
            return jax.jvp(function, (x,), (jnp.broadcast_to(direction, x.shape),))

        return jax.vmap(along, out_axes=(None, -1))(np.eye(x.shape[-1]))

    return compiled()(with_jacobian)
