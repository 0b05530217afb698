"""Given the reorder curve s(y), march up through the stock levels.

Let h = u_x - N′(-∞) - put(y), which below the ceiling is u_x + y: the marginal cost
of stock, net of its price. With stock x in the part of time, it obeys

    h_x = A h + source  for x > s(y),      h = 0  for x ≤ s(y).

S(y) is where ∫h dx is least, and the policy is optimal when that least area is -K.

The levels are the sorted s_i themselves, so the boundary passes through grid points
and results are smooth in s. Each step has two implicit stages (the L-stable scheme of
second order in Alexander, "Diagonally implicit Runge-Kutta methods for stiff O.D.E.'s", 1977).

The axis `node` has all the price nodes, and `below` those below the ceiling.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Scalar

from spotinv_jax._numerics.tridiagonal import Tridiagonal, following, previous
from spotinv_jax.models.basic.grid import BasicGrid
from spotinv_jax.models.basic.stages import solve_stages
from spotinv_jax.precision import with_own_settings

GAMMA = 1 - math.sqrt(0.5)
STAGE_TIME = np.array([GAMMA, 1.0])
STAGE_WEIGHT = np.array([1 - GAMMA, GAMMA])
# Added, relative to s, to a node's age, so that tied levels do not give 0/0.
_AGE_FLOOR = 1e-10


class Inputs(NamedTuple):
    """All that the stages depend on smoothly.

    Nodes from the ceiling up have an s below every level.
    """

    length: Float[Array, "stage 1"]
    x: Float[Array, "stage 1"]
    storage: Float[Array, "stage 1"]
    s: Float[Array, "1 node"]
    s_dearer: Float[Array, "1 node"]
    s_cheaper: Float[Array, "1 node"]
    up: Float[Array, "1 node"]
    down: Float[Array, "1 node"]
    source: Float[Array, "1 node"]


class BasicMarch(NamedTuple):
    """A finished march. `order` sorts the s, and a node has `started` once past its own."""

    order: Bool[Array, "rank below"]
    levels: Float[Array, " level"]
    inputs: Inputs
    started: Bool[Array, "stage node"]
    h: Float[Array, "stage node"]


def stock_levels(grid: BasicGrid, sorted_s: Float[Array, " below"]) -> Float[Array, " level"]:
    """Return the sorted s, equal steps from the highest to 0, then the stock levels."""
    return jnp.concatenate([sorted_s, sorted_s[-1] * grid.backlog_fractions, grid.stock_levels])


def per_stage(
    levels: Float[Array, " level *rest"],
) -> tuple[
    Float[Array, " stage *rest"], Float[Array, " stage *rest"], Float[Array, " stage *rest"]
]:
    """Return each stage's level, step length and quadrature weight (linear maps)."""
    steps = levels.shape[0] - 1
    start, length = (jnp.repeat(x, 2, axis=0) for x in (levels[:-1], jnp.diff(levels, axis=0)))
    shape = (2 * steps,) + (1,) * (levels.ndim - 1)
    time, weight = (np.tile(x, steps).reshape(shape) for x in (STAGE_TIME, STAGE_WEIGHT))
    return start + time * length, length, length * weight


def implicit_matrices(
    up: Float[Array, "*#stage node"],
    down: Float[Array, "*#stage node"],
    step: Float[Array, "stage node"],
    decay: Float[Array, "stage node"] | float,
) -> Tridiagonal:
    """Return I - step × (price movement - decay)."""
    return Tridiagonal(-step * up, 1 + step * (decay + up + down), -step * down)


def _equations(
    at: Inputs, started: Bool[Array, "stage node"]
) -> tuple[Tridiagonal, Float[Array, "stage node"]]:
    """Return each stage's matrix and its step, for h_x = price movement - decay × h + source.

    A node that is not yet past its own s holds h = 0, but the boundary lies between it
    and its started neighbour. So the neighbour sees instead the straight line that is
    zero on the boundary, which adds to its decay. This is the ghost value of Gibou, Fedkiw,
    Cheng and Kang (2002).
    """
    age = jnp.where(started, at.x - at.s - _AGE_FLOOR * at.s, 1.0)
    ghost = jnp.where(previous(started, 1), 0.0, at.up * (at.s_dearer - at.x))
    ghost += jnp.where(following(started, 1), 0.0, at.down * (at.s_cheaper - at.x))
    step = jnp.where(started, GAMMA * at.length, 0.0)
    return implicit_matrices(at.up, at.down, step, 1 + ghost / age), step


def linearise(
    inputs: Inputs, started: Bool[Array, "stage node"], h: Float[Array, "stage node"]
) -> tuple[Tridiagonal, Inputs]:
    """Return the matrices, and the force on each stage from a unit change in each input."""

    def force(at: Inputs) -> Float[Array, "stage node"]:
        (below, diagonal, above), step = _equations(at, started)
        own = below * previous(h, 1) + diagonal * h + above * following(h, 1)
        return step * (at.source + at.storage) - own

    # A stage's force depends on one element of each input, so one pull-back finds them all.
    _, pull_back = jax.vjp(force, Inputs(*(jnp.broadcast_to(x, h.shape) for x in inputs)))
    return _equations(inputs, started)[0], pull_back(jnp.ones_like(h))[0]


@jax.custom_jvp
def _solve(inputs: Inputs, started: Bool[Array, "stage node"]) -> Float[Array, "stage node"]:
    matrices, step = _equations(inputs, started)
    return solve_stages(matrices, ((step, inputs.source), (step, inputs.storage)))


@_solve.defjvp
@with_own_settings
def _solve_jvp(
    primals: tuple[Inputs, Bool[Array, "stage node"]], tangents: tuple
) -> tuple[Float[Array, "stage node"], Float[Array, "stage node"]]:
    h = _solve(*primals)
    matrices, forces = linearise(*primals, h)
    return h, solve_stages(matrices, tuple(zip(forces, tangents[0], strict=True)))


def run_march(grid: BasicGrid, q: Scalar, s: Float[Array, " below"]) -> BasicMarch:
    """Solve for h at every stage, given s at the nodes below the ceiling."""
    rank = _rank(s)
    order = rank == np.arange(s.size)[:, None]
    levels = stock_levels(grid, jnp.sum(jnp.where(order, s, 0.0), axis=1))
    x, length, _ = per_stage(levels[:, None])
    step = np.arange(len(x))[:, None] // 2
    storage = (step >= levels.size - 1 - grid.stock_levels.size) * (1 + q)

    above = grid.position.size - s.size
    s = jnp.concatenate([jnp.full(above, 2 * levels[0]), s])
    by_node = s, previous(s), following(s), grid.up, grid.down, grid.source
    inputs = Inputs(length, x, jnp.asarray(storage), *(row[None] for row in by_node))
    started = jnp.pad(rank, (above, 0)) <= step
    return BasicMarch(order, levels, inputs, started, _solve(inputs, started))


def _rank(s: Float[Array, " below"]) -> Int[Array, " below"]:
    """Return each value's place in rising order, ties going to the earlier one.

    Counting takes the place of a sort, which would be a kernel of its own that fuses with nothing.
    """
    earlier = np.tri(s.size, k=-1, dtype=bool)
    return jnp.sum(jnp.where(earlier, s <= s[:, None], s < s[:, None]), axis=1)
