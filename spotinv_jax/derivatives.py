"""One solve with its derivatives and error estimates: the step that every tool shares."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spotinv_jax.model import Model
from spotinv_jax.params import Numeric, Params, from_vector
from spotinv_jax.rows import solve_row
from spotinv_jax.solution import OUTPUTS, Solution


class Derivatives(NamedTuple):
    """Results by [output], and their derivatives by [output, direction].

    Whatever does not exist, such as s above the ceiling, is NaN in every array.
    """

    value: Numeric
    value_error: Numeric
    jacobian: Numeric
    jacobian_error: Numeric
    status: Numeric
    residual: Numeric
    steps: Numeric

    @property
    def solution(self) -> Solution:
        """The values alone."""
        s, S, _, cost = (self.value[..., i][()] for i in range(len(OUTPUTS)))
        return Solution(s, S, cost, self.status, self.residual, self.steps)


def typical_sizes(params: Params) -> Params:
    """Return what counts as a large change in each field, even in one that is zero."""
    carrying = params.holding_cost + params.alpha * params.y_bar
    order = (2 * params.fixed_cost * params.demand_rate / carrying) ** 0.5
    sizes = params.replace(
        mu=params.alpha,
        sigma=(params.sigma**2 + params.alpha / 4) ** 0.5,
        holding_cost=carrying,
        stock=abs(params.stock) + order,
    )
    if params.is_basic:
        return sizes
    p, cycle = params.filled(), order / params.demand_rate
    return sizes.filled().replace(
        lead_time=p.lead_time + cycle,
        demand_sd=p.demand_sd + order / cycle**0.5 / 4,
        capacity=p.capacity + order,
        reversion_rate=p.reversion_rate + p.alpha,
    )


def solve_with_derivatives(
    item: Array, directions: Numeric, model: Model, resolution: int
) -> Derivatives:
    """Solve the `item` vector once, and push each direction through the solution.

    For many items at once, give `item` a last axis of rows; every result then has one
    too. With the rows innermost, the arithmetic is vectorised over them.
    """

    def outputs(item: Array) -> tuple[tuple[Array, list[Array]], Solution]:
        solution, signs = solve_row(from_vector(item), model, resolution)
        value = jnp.stack([getattr(solution, name) for name in OUTPUTS])
        return (value, [signs.s, signs.S, signs.S - signs.s, signs.cost]), solution

    if item.ndim > 1:
        outputs, directions = jax.vmap(outputs, in_axes=-1, out_axes=-1), directions[..., None]
    if len(directions):
        (value, signs), (jacobian, d_signs), solution = jax.vmap(
            lambda d: jax.jvp(outputs, (item,), (jnp.broadcast_to(d, item.shape),), has_aux=True),
            out_axes=(None, 1, None),
        )(directions)
    else:  # tracing derivatives takes seconds, even if there are none
        (value, signs), solution = outputs(item)
        jacobian, d_signs = jax.tree.map(lambda x: x[:, None][:, :0], (value, signs))

    def total(signs: list[Array]) -> Array:
        return jnp.stack([jnp.sum(jnp.abs(sign), axis=0) for sign in signs])

    # Levels are judged against the order quantity.
    error = total(signs) + model.precision * jnp.abs(jnp.stack(3 * [value[2]] + [value[3]]))
    typical = jnp.stack(jax.tree.leaves(typical_sizes(from_vector(item))))
    reach = jnp.sum(jnp.abs(directions) / typical, axis=1)
    jacobian_error = total(d_signs) + error[:, None] * reach
    jacobian = jnp.where(jnp.isnan(value)[:, None], jnp.nan, jacobian)
    return Derivatives(
        value, error, jacobian, jacobian_error, solution.status, solution.residual, solution.steps
    )
