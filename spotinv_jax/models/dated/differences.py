"""Derivatives of a plan's expected results, by central differences of fresh solves.

The cost is at a minimum, so its derivative need not follow how later orders adapt, and one adjoint
gives it. Service, stock and purchases move mostly because those orders do adapt, which the adjoint
cannot see. A difference sees it, and smooths the steps in which a lattice's orders change.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from spotinv_jax._core.jacobian_rule import times_slope
from spotinv_jax._core.problem import Problem, solve_vectors
from spotinv_jax._core.rows import Results
from spotinv_jax.model import Engine
from spotinv_jax.models.dated.calendar import Calendar
from spotinv_jax.params import Params
from spotinv_jax.precision import with_own_settings

T = TypeVar("T")


class _Move(NamedTuple):
    """One `step` in one number of the problem, and the tangent as a `multiple` of it."""

    step: Float[Array, "*row entry"]
    multiple: Float[Array, "*row"]


def by_differences(
    results_of: Callable[[Results], T], found: Results, workings: Any, problem: Problem
) -> tuple[T, Any]:
    """Return ``results_of(found)`` with derivatives, and the `workings` with NaN for theirs.

    It takes two solves for each number in which a derivative is taken.
    """
    static = results_of, problem.engine, problem.resolution
    given = lax.stop_gradient((results_of(found), workings))
    return _with_rule(*static, given, problem.params, problem.model)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _with_rule(
    results_of: Callable, engine: Engine, resolution: int, given: T, params: Params, calendar: Any
) -> T:
    return given


@with_own_settings
def _rule(
    results_of: Callable, engine: Engine, resolution: int, primals: tuple, tangents: tuple
) -> tuple[tuple, tuple]:
    (results, workings), params, calendar = primals
    problem = Problem(params, calendar, engine, calendar.constants(params), resolution)
    moves = [*_field_moves(problem, tangents[1]), *_calendar_moves(problem, calendar, tangents[2])]
    steps = jnp.stack([move.step for move in moves])
    multiples = jnp.stack([move.multiple for move in moves])

    def summed(slopes: Float[Array, " move *rest"], multiples: Float[Array, " move *row"]) -> Array:
        spread = multiples.reshape(multiples.shape + (1,) * (slopes.ndim - multiples.ndim))
        return times_slope(slopes, spread).sum(axis=0)

    # This is never differentiated. As a `custom_jvp` it is one step to the checkpoint, which would
    # otherwise walk through all of it, overflow JAX's caches, and have the plan compiled twice.
    @jax.custom_jvp
    def solve(vectors: Float[Array, "2 move *row entry"]) -> Any:
        quickest = engine.without_errors or engine
        return results_of(solve_vectors(vectors, quickest, resolution, False))

    solve.defjvps(None)

    # Without the checkpoint, reverse mode would run these solves at once. With it they wait for the
    # backward pass, which leaves them out if only the cost or today's order is differentiated.
    @jax.checkpoint
    def changes(results: Any, vectors: Array, steps: Array, multiples: Array) -> Any:
        around = solve(jnp.stack([vectors + steps, vectors - steps]))
        slopes = jax.tree.map(_difference, results, around)
        return jax.tree.map(lambda x: summed(x, multiples), slopes)

    unknown = jax.tree.map(
        lambda x: summed(jnp.full((len(moves), *jnp.shape(x)), np.nan), multiples), workings
    )
    return (results, workings), (changes(results, problem.vectors(), steps, multiples), unknown)


_with_rule.defjvp(_rule, symbolic_zeros=True)


def _difference(here: Float[Array, "*rest"], around: Float[Array, "2 move *rest"]) -> Array:
    """Return the change over one step. At the edge of the domain, one side must do."""
    up, down = around
    one_sided = jnp.where(jnp.isfinite(up), up - here, here - down)
    change = jnp.where(jnp.isfinite(up - down), (up - down) / 2, one_sided)
    return jnp.where(jnp.isfinite(here), change, 0.0)  # as in `solve`, so that it can be masked


def _field_moves(problem: Problem, tangent: Params) -> Iterator[_Move]:
    typical = problem.typical()
    for name, change in tangent.given().items():
        if not isinstance(change, SymbolicZero):
            size = problem.engine.difference_step * getattr(typical, name)
            size = jnp.broadcast_to(size, problem.shape)
            yield _Move(size[..., None] * problem.directions([name])[0], change / size)


def _calendar_moves(problem: Problem, calendar: Calendar, tangent: Calendar) -> Iterator[_Move]:
    leaves, tree = jax.tree.flatten(calendar)
    for i, change in enumerate(jax.tree.leaves(tangent)):
        if isinstance(change, SymbolicZero):
            continue
        leaf = jnp.asarray(leaves[i])
        for place in np.ndindex(leaf.shape):
            size = problem.engine.difference_step * jnp.where(leaf[place] == 0, 1, abs(leaf[place]))
            moved = jax.tree.unflatten(
                tree, [*leaves[:i], leaf.at[place].add(size), *leaves[i + 1 :]]
            )
            step = moved.constants(problem.params) - problem.constants
            step = jnp.pad(step, (len(problem.engine.fields), 0))
            yield _Move(
                jnp.broadcast_to(step, problem.shape + step.shape),
                jnp.broadcast_to(change[place] / size, problem.shape),
            )
