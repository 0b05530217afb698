"""`solve`, and the programs behind it and its derivatives."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spotinv_jax.compiling import compiled, over_rows
from spotinv_jax.derivatives import Derivatives, solve_with_derivatives
from spotinv_jax.forward import by_jacobian
from spotinv_jax.model import Model
from spotinv_jax.models import DEFAULT_RESOLUTION, check_resolution, checked_engine
from spotinv_jax.params import Params, from_vector
from spotinv_jax.precision import in_float64, is_traced
from spotinv_jax.rows import solve_row
from spotinv_jax.solution import Solution


@in_float64
def solve(
    params: Params, model: str = "optimal", *, resolution: int = DEFAULT_RESOLUTION
) -> Solution:
    """Find the (s, S) policy at today's price, and its expected discounted cost.

    It composes with `jit`, `vmap` and derivatives of any mode and order. Derivatives
    come from the implicit function theorem, not from the Newton steps.

    Parameters
    ----------
    params
        The item. Array fields broadcast, and give a `Solution` of arrays.
    model
        ``"optimal"``, ``"paper"`` or ``"sulem"``.
    resolution
        The size of the grids: larger is slower and more accurate. The closed forms
        ignore it.

    Raises
    ------
    ValueError
        If a single concrete item is outside the model's domain. In a batch or under
        a transform, that row gets `Status.INVALID` and NaN instead.

    Examples
    --------
    >>> from spotinv_jax import PAPER_EXAMPLE, solve
    >>> solution = solve(PAPER_EXAMPLE)
    >>> print(f"{solution.s:.3f} {solution.S:.3f} {solution.cost:.1f}")
    -0.272 0.863 46.8
    """
    params, chosen = checked_engine(params, model)
    resolution = check_resolution(resolution)
    if not is_traced(params):
        return _solve(params, chosen, resolution)
    items = jnp.stack(jnp.broadcast_arrays(*jax.tree.leaves(params)), axis=-1)
    s, S, cost, *facts = jnp.unstack(_differentiable(chosen, resolution)(items), axis=-1)
    status, residual, steps = lax.stop_gradient(facts)
    return Solution(s, S, cost, status.astype(jnp.int32), residual, steps.astype(int))


@compiled(static_argnums=(1, 2))
def _solve(params: Params, model: Model, resolution: int) -> Solution:
    return over_rows(lambda row: solve_row(row, model, resolution)[0], params, model.block)


@compiled(static_argnums=(1, 2))
def all_derivatives(items: Array, model: Model, resolution: int) -> Derivatives:
    """Solve and differentiate in every field: the one program behind all first derivatives."""
    directions = np.eye(items.shape[-1])
    return over_rows(
        lambda row: solve_with_derivatives(jnp.stack(row), directions, model, resolution),
        jnp.unstack(items, axis=-1),
        model.block,
    )


@functools.cache
def _differentiable(model: Model, resolution: int) -> Callable[[Array], Array]:
    """Return the map from an item's fields to those of its `Solution`, both on a last axis."""

    def packed(solution: Solution) -> Array:
        return jnp.stack(jax.tree.leaves(solution), axis=-1, dtype=float)

    def value(items: Array) -> Array:
        return packed(_solve(from_vector(jnp.unstack(items, axis=-1)), model, resolution))

    def with_jacobian(items: Array) -> tuple[Array, Array]:
        found = all_derivatives(items, model, resolution)
        s, S, _, cost = jnp.unstack(found.jacobian, axis=-2)
        jacobian = jnp.stack([s, S, cost, *(3 * [jnp.zeros_like(s)])], axis=-2)
        return packed(found.solution), jnp.where(jnp.isnan(jacobian), 0.0, jacobian)

    return by_jacobian(value, with_jacobian)
