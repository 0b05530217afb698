"""Derivatives of every mode and order, from Jacobians that are worked out forward.

A solve has few inputs, so its whole Jacobian costs little more than one column. Reverse
mode then only multiplies by a matrix, and every transform reuses the same compiled programs.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from spotinv_jax._core.compiling import Effort, compiled
from spotinv_jax._numerics.slopes import times_slope
from spotinv_jax.params import Numeric
from spotinv_jax.precision import with_own_settings

Inputs = Float[Array, "*row input"]
Outputs = Float[Array, "*row output"]
Function = Callable[[Inputs], Outputs]
WithJacobian = Callable[[Inputs], tuple[Outputs, Float[Array, "*row output input"]]]


def by_jacobian(
    value: Function, with_jacobian: WithJacobian | None = None, effort: Effort = Effort.LIGHT
) -> Function:
    """Return `value`, with its derivative taken from `with_jacobian`, or else in forward mode.

    The rows are independent of one another. Higher derivatives are those of the function that
    gives the value and the Jacobian side by side, and are compiled with this `effort`.
    """
    value_and_jacobian = with_jacobian or _forward_jacobian(value, effort)

    def side_by_side(x: Inputs) -> Float[Array, "*row output+output*input"]:
        y, jacobian = value_and_jacobian(x)
        return jnp.concatenate([y, lax.collapse(jacobian, x.ndim - 1)], axis=-1)

    @functools.cache  # built on demand, since there is always a next order
    def one_order_up() -> Function:
        return by_jacobian(side_by_side, effort=effort)

    function = jax.custom_jvp(with_own_settings(value))

    @function.defjvp
    @with_own_settings
    def rule(primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[Outputs, Outputs]:
        (x,), (dx,) = primals, tangents
        both, inputs = one_order_up()(x), x.shape[-1]
        y, jacobian = jnp.split(both, [both.shape[-1] // (1 + inputs)], axis=-1)
        return y, times_slope(jacobian.reshape(*y.shape, inputs), dx[..., None, :]).sum(axis=-1)

    return function


def _forward_jacobian(function: Function, effort: Effort) -> WithJacobian:
    def with_jacobian(x: Inputs) -> tuple[Outputs, Float[Array, "*row output input"]]:
        def along(direction: Float[Numeric, " input"]) -> tuple[Outputs, Outputs]:
            return jax.jvp(function, (x,), (jnp.broadcast_to(direction, x.shape),))

        return jax.vmap(along, out_axes=(None, -1))(np.eye(x.shape[-1]))

    return compiled(effort=effort)(with_jacobian)
