"""`solve`, and the programs behind it and its derivatives."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spotinv_jax.compiling import compiled, over_rows, rows_per_block
from spotinv_jax.derivatives import Derivatives, solve_with_derivatives
from spotinv_jax.forward import by_jacobian
from spotinv_jax.model import Model
from spotinv_jax.models import DEFAULT_RESOLUTION, check_resolution, checked_engine
from spotinv_jax.params import Numeric, Params
from spotinv_jax.precision import in_float64, is_traced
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
    items = stack_fields(params)
    if not is_traced(params):
        return solve_items(items, chosen, resolution, differentiate=False).solution
    s, S, cost, *facts = jnp.unstack(_differentiable(chosen, resolution)(items), axis=-1)
    status, residual, steps = lax.stop_gradient(facts)
    return Solution(s, S, cost, status.astype(jnp.int32), residual, steps.astype(int))


def stack_fields(params: Params) -> Array:
    """Return the fields broadcast together, on a last axis."""
    xp = jnp if is_traced(params) else np
    return xp.stack(xp.broadcast_arrays(*jax.tree.leaves(params)), axis=-1)


def solve_items(items: Numeric, model: Model, resolution: int, differentiate: bool) -> Derivatives:
    """Solve `items`, whose fields are on the last axis, with derivatives in all or in none.

    These two programs are behind every single solve and every first derivative.
    """
    if is_traced(items) or items.ndim == 1 or not items.size or rows_per_block(model.block) > 1:
        return _solve_items(items, model, resolution, differentiate)
    # Rows that would be solved one at a time anyway need no program for each shape.
    rows = np.reshape(items, (-1, items.shape[-1]))
    found = [_solve_items(row, model, resolution, differentiate) for row in rows]
    return jax.tree.map(
        lambda *x: jnp.asarray(np.reshape(x, items.shape[:-1] + x[0].shape)), *found
    )


@compiled(static_argnums=(1, 2, 3))
def _solve_items(items: Array, model: Model, resolution: int, differentiate: bool) -> Derivatives:
    directions = np.eye(differentiate * items.shape[-1], items.shape[-1])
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
        return packed(solve_items(items, model, resolution, differentiate=False).solution)

    def with_jacobian(items: Array) -> tuple[Array, Array]:
        found = solve_items(items, model, resolution, differentiate=True)
        s, S, _, cost = jnp.unstack(found.jacobian, axis=-2)
        jacobian = jnp.stack([s, S, cost, *(3 * [jnp.zeros_like(s)])], axis=-2)
        return packed(found.solution), jnp.where(jnp.isnan(jacobian), 0.0, jacobian)

    return by_jacobian(value, with_jacobian)
