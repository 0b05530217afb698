"""Given the reorder curve s(y), sweep up through the stock levels.

Let h = u_x - N′(-∞) - put(y), which below the ceiling is u_x + y: the marginal cost
of stock, net of its price. With stock x in the part of time, it obeys

    h_x = A h + source  for x > s(y),      h = 0  for x ≤ s(y).

S(y) is where ∫h dx is least, and the policy is optimal when that least area is -K.

The levels are the sorted s_i themselves, so the boundary passes through grid points
and results are smooth in s. Each step has two implicit stages (an L-stable SDIRK
scheme of second order). Arrays are indexed by [stage, node].
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spotinv_jax.linalg import Tridiagonal, solve_tridiagonal
from spotinv_jax.models.optimal.grid import Grid

GAMMA = 1 - math.sqrt(0.5)
STAGE_TIME = np.array([GAMMA, 1.0])
STAGE_WEIGHT = np.array([1 - GAMMA, GAMMA])
# A stage starts from the last stage plus this multiple of the last change.
STAGE_LEAD = np.array([0.0, math.sqrt(2)])
# Added, relative to s, to a node's age, so that tied levels do not give 0/0.
_AGE_FLOOR = 1e-10


class Boundary(NamedTuple):
    """The reorder curve on all nodes. Those from the ceiling up start at step 0."""

    s: Array
    s_dearer: Array
    s_cheaper: Array
    first_step: Array


class Stage(NamedTuple):
    """The equation at one stage: h_x = price movement - decay × h + source.

    A node that is not yet past its own s holds h = 0, but the boundary lies between it
    and its started neighbour. So the neighbour sees instead the straight line that is
    zero on the boundary (a ghost value). That adds to its decay `pull_up` or
    `pull_down`, times the distance in stock to the waiting node's s.
    """

    started: Array
    pull_up: Array
    pull_down: Array
    age: Array
    decay: Array
    source: Array


class Sweep(NamedTuple):
    """A finished sweep, with what is needed to differentiate it by hand."""

    order: Array
    levels: Array
    stages: Stage
    h: Array


def stock_levels(grid: Grid, sorted_s: Array) -> Array:
    """Return the sorted s, equal steps from the highest to 0, then the stock levels."""
    return jnp.concatenate([sorted_s, sorted_s[-1] * grid.backlog_fractions, grid.stock_levels])


def per_stage(levels: Array) -> tuple[Array, Array, Array]:
    """Return each stage's level, step length and quadrature weight (linear maps)."""
    steps = levels.shape[0] - 1
    start, length = (jnp.repeat(x, 2, axis=0) for x in (levels[:-1], jnp.diff(levels, axis=0)))
    shape = (2 * steps,) + (1,) * (levels.ndim - 1)
    time, weight = (np.tile(x, steps).reshape(shape) for x in (STAGE_TIME, STAGE_WEIGHT))
    return start + time * length, length, weight * length


def implicit_matrices(grid: Grid, step: Array, decay: Array | float) -> Tridiagonal:
    """Return I - step × (price movement - decay)."""
    return Tridiagonal(-step * grid.up, 1 + step * (decay + grid.up + grid.down), -step * grid.down)


def march(system: Callable[[Any], tuple[Tridiagonal, Array]], inputs: Any, start: Array) -> Array:
    """Solve the stages in turn from `start`, and return them all.

    `system` gives a stage's matrix and forcing from its slice of `inputs`. Building them
    inside the loop keeps their derivatives in the cache.
    """

    def advance(recent: tuple, now: tuple) -> tuple[tuple, Array]:
        (previous, last), (stage_inputs, lead) = recent, now
        matrix, force = system(stage_inputs)
        new = solve_tridiagonal(matrix, last + lead * (last - previous) + force)
        return (last, new), new

    leads = np.tile(STAGE_LEAD, len(jax.tree.leaves(inputs)[0]) // 2)
    return lax.scan(advance, (start, start), (inputs, leads))[1]


def _stage(grid: Grid, boundary: Boundary, step: Array, x: Array, storage: Array) -> Stage:
    s, first_step = boundary.s, boundary.first_step
    started = first_step <= step
    age = jnp.where(started, x - s - _AGE_FLOOR * s, 1.0)
    pull_up = jnp.where(started & (jnp.roll(first_step, 1) > step), grid.up, 0.0)
    pull_down = jnp.where(started & (jnp.roll(first_step, -1) > step), grid.down, 0.0)
    ghost = (pull_up * (boundary.s_dearer - x) + pull_down * (boundary.s_cheaper - x)) / age
    return Stage(started, pull_up, pull_down, age, 1 + ghost, grid.source + storage)


def run_sweep(grid: Grid, q: Array, s: Array) -> Sweep:
    """Solve for h at every stage, given s at the nodes below the ceiling."""
    rank = _rank(s)
    order = rank == np.arange(s.size)[:, None]
    levels = stock_levels(grid, jnp.sum(jnp.where(order, s, 0.0), axis=1))
    x, length, _ = per_stage(levels)
    step = jnp.arange(x.size) // 2
    storage = (step >= levels.size - 1 - grid.stock_levels.size) * (1 + q)

    above = grid.position.size - s.size
    s = jnp.concatenate([jnp.full(above, 2 * levels[0]), s])
    boundary = Boundary(s, jnp.roll(s, 1), jnp.roll(s, -1), jnp.pad(rank, (above, 0)))
    stage_at = partial(_stage, grid, boundary)

    def system(inputs: tuple[Array, ...]) -> tuple[Tridiagonal, Array]:
        stage = stage_at(*inputs[1:])
        size = jnp.where(stage.started, GAMMA * inputs[0], 0.0)
        return implicit_matrices(grid, size, stage.decay), size * stage.source

    h = march(system, (length, step, x, storage), jnp.zeros_like(grid.position))
    return Sweep(order, levels, jax.vmap(stage_at)(step, x, storage), h)


def _rank(s: Array) -> Array:
    """Return each value's place in rising order, ties going to the earlier one."""
    earlier = np.tri(s.size, k=-1, dtype=bool)
    return jnp.sum(jnp.where(earlier, s <= s[:, None], s < s[:, None]), axis=1)
