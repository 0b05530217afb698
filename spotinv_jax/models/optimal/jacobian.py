"""The Jacobian of the least areas with respect to the reorder curve.

This is where the solver spends its time. `jax.jacfwd` of the sweep gives the same
matrix, and a test holds the two together, but it is several times slower on a CPU: it
puts the tangent axis outermost, and LAPACK then solves one column at a time. Here the
tangent axis is innermost, so each line of the Thomas algorithm is one vector operation.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from spotinv_jax.compiling import as_one_kernel
from spotinv_jax.linalg import Tridiagonal, batch_all
from spotinv_jax.models.optimal.area import least_area
from spotinv_jax.models.optimal.grid import Grid
from spotinv_jax.models.optimal.sweep import GAMMA, STAGE_LEAD, Sweep, implicit_matrices, per_stage


def _factorise(matrices: Tridiagonal) -> Tridiagonal:
    """Return the LU factors of every stage's matrix, each row divided by its pivot."""

    def eliminate(last_above: Array, row: Tridiagonal) -> tuple[Array, Tridiagonal]:
        scale = 1 / (row.diagonal - row.below * last_above)
        return row.above * scale, Tridiagonal(row.below * scale, scale, row.above * scale)

    by_node = jax.tree.map(jnp.transpose, matrices)
    _, factors = lax.scan(eliminate, jnp.zeros(len(matrices.diagonal)), by_node)
    return jax.tree.map(jnp.transpose, factors)


def _substitute(factors: Tridiagonal, columns: Array) -> Array:
    """Solve one stage for many right sides, in place."""
    row = partial(lax.dynamic_index_in_dim, axis=0, allow_negative_indices=False)
    set_row = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
    below, scale, above = (factor[..., None] for factor in factors)
    last = len(columns) - 1

    def forward(i: Array, x: Array) -> Array:
        return set_row(x, row(x, i) - row(below, i) * row(x, i - 1), i)

    def backward(count: Array, x: Array) -> Array:
        i = last - count
        return set_row(x, row(x, i) - row(above, i) * row(x, i + 1), i)

    halfway = lax.fori_loop(1, last + 1, forward, scale * columns)
    return lax.fori_loop(1, last + 1, backward, halfway)


class _Stages(NamedTuple):
    """What drives the tangents. Arrays are [stage, node], or [stage, s] for `d_*`."""

    factors: Tridiagonal
    by_length: Array
    by_level: Array
    by_s: tuple[Array, ...]
    area_weight: Array
    d_length: Array
    d_level: Array


@custom_vmap
@as_one_kernel
def _march_tangents(stages: _Stages) -> Array:
    """Return the area-weighted sum of the stages' tangents, as [node, ..., s]."""
    count, nodes, *batch = stages.by_length.shape
    n = stages.d_length.shape[1]
    spread = tuple(range(1, 1 + len(batch)))
    nearest = [np.expand_dims(np.eye(nodes, n, n - nodes + k), spread) for k in (-1, 0, 1)]

    def advance(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        (previous, last, total), (stage, lead) = carry, inputs
        force = (
            stage.by_length[..., None] * stage.d_length + stage.by_level[..., None] * stage.d_level
        )
        force += sum(rate[..., None] * s for rate, s in zip(stage.by_s, nearest, strict=True))
        new = _substitute(stage.factors, last + lead * (last - previous) + force)
        return (last, new, total + stage.area_weight[-n:, ..., None] * new[-n:]), None

    stages = stages._replace(
        d_length=jnp.moveaxis(stages.d_length, 1, -1), d_level=jnp.moveaxis(stages.d_level, 1, -1)
    )
    zero = jnp.zeros((nodes, *batch, n))
    leads = np.tile(STAGE_LEAD, count // 2)
    return lax.scan(advance, (zero, zero, zero[-n:]), (stages, leads))[0][-1]


@_march_tangents.def_vmap
def _march_batch(size: int, batched: list[_Stages], stages: _Stages) -> tuple[Array, bool]:
    """Put the batch axis behind the node axis, so that a node's row stays contiguous."""
    (stages,) = batch_all(size, batched, [stages])
    total = _march_tangents(jax.tree.map(lambda x: jnp.moveaxis(x, 0, 2), stages))
    return jnp.moveaxis(total, 1, 0), True


def _stage_slopes(grid: Grid, sweep: Sweep) -> Array:
    """Return h_x at every stage, from the equation."""
    h, stages = sweep.h, sweep.stages
    movement = grid.up * (jnp.roll(h, 1, axis=1) - h) + grid.down * (jnp.roll(h, -1, axis=1) - h)
    return jnp.where(stages.started, movement - stages.decay * h + stages.source, 0.0)


def area_and_jacobian(grid: Grid, sweep: Sweep) -> tuple[Array, Array]:
    """Return the least area at each node, and its derivative in each s.

    A stage solves h = start + γ·length·h_x. Its tangent solves the same matrix, driven
    by the changes in the step's length and in the decay.
    """
    n, stages = len(sweep.order), sweep.stages

    # Each area is a weighted sum of its own node's stages.
    area, pull_back = jax.vjp(lambda h: least_area(grid, sweep.levels, h)[0], sweep.h)
    (area_weight,) = pull_back(jnp.ones(n))

    # How the stages move with s; the last axis is the s that is varied.
    d_sorted = sweep.order.astype(float)
    d_backlog = grid.backlog_fractions[:, None] * d_sorted[-1]
    d_levels = jnp.concatenate([d_sorted, d_backlog, jnp.zeros((grid.stock_levels.size, n))])
    d_level, d_length, d_weight = per_stage(d_levels)

    # How a stage's equation moves with its length, its level, and the three nearest s.
    step = GAMMA * per_stage(sweep.levels)[1][:, None]
    by_length = GAMMA * _stage_slopes(grid, sweep)
    strength = -step * sweep.h / stages.age
    by_s = tuple(strength * x for x in (stages.pull_up, stages.decay - 1, stages.pull_down))
    by_level = -(by_s[0] + by_s[1] + by_s[2])

    factors = _factorise(implicit_matrices(grid, step * stages.started, stages.decay))
    drive = _Stages(factors, by_length, by_level, by_s, area_weight, d_length, d_level)
    return area, _march_tangents(drive) + sweep.h[:, -n:].T @ d_weight
