"""`solve`, and its derivatives under JAX's transforms."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from spotinv_jax._core.compiling import Effort
from spotinv_jax._core.jacobian_rule import Function, by_jacobian
from spotinv_jax._core.problem import DEFAULT_RESOLUTION, Problem, pose, solve_vectors
from spotinv_jax.model import Engine, Model
from spotinv_jax.params import Params
from spotinv_jax.precision import in_float64
from spotinv_jax.solution import Solution


@in_float64
def solve(
    params: Params, model: str | Model = "optimal", *, resolution: int = DEFAULT_RESOLUTION
) -> Solution:
    """Find the (s, S) policy at today's price, and its expected discounted cost.

    It composes with `jit`, `vmap` and derivatives of any mode and order. Derivatives
    come from the implicit function theorem, not from the Newton steps. Under a `Calendar`
    they come from the adjoint, and are of first order only.

    Parameters
    ----------
    params
        The item. Array fields broadcast, and give a `Solution` of arrays.
    model
        ``"optimal"``, ``"paper"`` or ``"sulem"``, or a `custom_model` or a `Calendar`.
    resolution
        The size of the grids: larger is slower and more accurate. The closed forms
        ignore it.

    Returns
    -------
    Solution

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
    return solve_problem(pose(params, model, resolution))


def solve_problem(problem: Problem) -> Solution:
    """Like `solve`, for an item that is under its model already."""
    if not problem.traced:
        return problem.solve().solution
    problem = problem.priced()
    packed = _differentiable(problem.engine, problem.resolution)(problem.checked().vectors())
    s, S, cost, *facts = jnp.unstack(packed, axis=-1)
    status, residual, steps = lax.stop_gradient(facts)
    return Solution(s, S, cost, status.astype(jnp.int32), residual, steps.astype(int))


@functools.cache
def _differentiable(engine: Engine, resolution: int) -> Function:
    """Return the map from an item's vector to the fields of its `Solution`, both on a last axis."""

    def packed(solution: Solution) -> Float[Array, "*row result"]:
        return jnp.stack(jax.tree.leaves(solution), axis=-1, dtype=float)

    def value(vectors: Float[Array, "*row entry"]) -> Float[Array, "*row result"]:
        return packed(solve_vectors(vectors, engine, resolution, derivatives=False).solution)

    def with_jacobian(
        vectors: Float[Array, "*row entry"],
    ) -> tuple[Float[Array, "*row result"], Float[Array, "*row result entry"]]:
        found = solve_vectors(vectors, engine, resolution, derivatives=True)
        # A result that does not exist has no slope, so that a caller can mask it out of a sum.
        # Any other NaN is a derivative that does not exist, and the caller must see it.
        slopes = jnp.where(jnp.isnan(found.value)[..., None], 0.0, found.jacobian)
        s, S, _, cost = jnp.unstack(slopes, axis=-2)
        status = residual = steps = jnp.zeros_like(s)
        return packed(found.solution), jnp.stack([s, S, cost, status, residual, steps], axis=-2)

    return by_jacobian(value, with_jacobian, Effort.FULL if engine.key is None else Effort.LIGHT)
