"""One solve with its derivatives and error estimates: the step that every tool shares."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spotinv_jax.domain import check
from spotinv_jax.model import Model
from spotinv_jax.params import FIELDS, Numeric, Params
from spotinv_jax.precision import float64_params, is_traced
from spotinv_jax.solution import Solution
from spotinv_jax.solver import solve_row

OUTPUTS = ("s", "S", "order_quantity", "cost")
MARKET_FIELDS = ("mu", "sigma", "y_bar", "alpha")


class Slopes(NamedTuple):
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
        s, S, _, cost = np.moveaxis(self.value, -1, 0)
        return Solution(s, S, cost, self.status, self.residual, self.steps)


def one_item(params: Params, model: Model, caller: str) -> Params:
    """Return `params` in float64, checked to be one valid item outside any transform."""
    params = float64_params(params)
    if is_traced(params):
        raise ValueError(f"{caller} needs concrete numbers. Under a transform, use solve.")
    if arrays := [name for name in FIELDS if getattr(params, name).ndim]:
        raise ValueError(f"{caller} takes one item, but {arrays[0]} is an array. Use batch.")
    check(params, model.rules)
    return jax.tree.map(float, params)


def to_vector(params: Params) -> np.ndarray:
    """Return the fields of one item, in order."""
    return np.array([getattr(params, name) for name in FIELDS], dtype=float)


def from_vector(vector: Numeric) -> Params:
    """Undo `to_vector`."""
    return Params(**dict(zip(FIELDS, vector, strict=True)))


def directions_of(names: Sequence[str]) -> np.ndarray:
    """Return a unit vector for each field. As data, they all share one compilation."""
    return np.eye(len(FIELDS))[[FIELDS.index(name) for name in names]]


def typical_sizes(params: Params) -> Params:
    """Return what counts as a large change in each field, even in one that is zero."""
    carrying = params.holding_cost + params.alpha * params.y_bar
    order = (2 * params.fixed_cost * params.demand_rate / carrying) ** 0.5
    return params.replace(
        mu=params.alpha,
        sigma=(params.sigma**2 + params.alpha / 4) ** 0.5,
        holding_cost=carrying,
        stock=abs(params.stock) + order,
    )


def solve_with_slopes(item: Array, directions: Array, model: Model, resolution: int) -> Slopes:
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
    (value, signs), (jacobian, d_signs), solution = jax.vmap(
        lambda d: jax.jvp(outputs, (item,), (jnp.broadcast_to(d, item.shape),), has_aux=True),
        out_axes=(None, 1, None),
    )(directions)

    def total(signs: list[Array]) -> Array:
        return jnp.stack([jnp.sum(jnp.abs(sign), axis=0) for sign in signs])

    # Levels are judged against the order quantity.
    error = total(signs) + model.precision * jnp.abs(jnp.stack(3 * [value[2]] + [value[3]]))
    typical = jnp.stack(jax.tree.leaves(typical_sizes(from_vector(item))))
    reach = jnp.sum(jnp.abs(directions) / typical, axis=1)
    jacobian_error = total(d_signs) + error[:, None] * reach
    jacobian = jnp.where(jnp.isnan(value)[:, None], jnp.nan, jacobian)
    return Slopes(
        value, error, jacobian, jacobian_error, solution.status, solution.residual, solution.steps
    )


def by_name(table: Numeric, names: Sequence[str]) -> dict[str, dict[str, Numeric]]:
    """Name the last two axes of `table`, as ``result[output][field]``."""
    return {
        output: {name: table[..., i, j][()] for j, name in enumerate(names)}
        for i, output in enumerate(OUTPUTS)
    }


def elasticity(slope: Numeric, field: Numeric, value: Numeric) -> Numeric:
    """Return slope × field / value, or NaN where the value is zero."""
    return slope * field / np.where(value == 0, np.nan, value) + 0.0  # the sum turns -0 into 0
