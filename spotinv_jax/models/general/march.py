"""Given the rate of cost Γ(y), march up through the stock levels.

Let w(x, y) be the cost at stock x less the cost of ordering at once, so w ≤ 0, and w = 0
where an order is placed. Let v(x) be the mean of w a lump lower. Where no order is placed,

    v′ = D,      w = v + m D,      D = A w + ψ,      ψ = φ(x) - x·Ay + y - Γ(y).

Demand only lowers the stock, so stock plays the part of time. BDF2 steps v upward, and
each level is then a tridiagonal obstacle problem in the price. Arrays are [level, node].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spotinv_jax._core.kernels import as_one_kernel
from spotinv_jax._numerics.pointwise import pointwise_jvp
from spotinv_jax._numerics.tridiagonal import Tridiagonal, following, previous, solve_tridiagonal
from spotinv_jax.params import Numeric
from spotinv_jax.precision import with_own_settings

# Once w has dipped this share of K, the node is past its s, and never orders again.
# Otherwise the obstacle would bite above S too, where ordering would mean selling.
_DIP = 0.7
# The rounded corner of the obstacle ends by this share of K, and so well before that dip.
_DEEPEST_CORNER = 0.5
_TOLERANCE = 1e-13


class Chain(NamedTuple):
    """What all levels share: the rates to the next cheaper and dearer node, m and K."""

    down: Array
    up: Array
    lump: Array
    K: Array

    def moved(self, w: Array) -> Array:
        """Return the part of A w that comes from each node's neighbours."""
        return self.down * previous(w, -1) + self.up * following(w, -1)


class Level(NamedTuple):
    """One level by [node], or all of them by [level, node]. Any may be 1 long in nodes.

    `source` is ψ. BDF2 reads v = last + lead × (last - before) + step × D. A level `holds_S`
    if an order could end there.
    """

    lead: Numeric
    step: Numeric
    source: Array
    may_order: Numeric
    holds_S: Numeric


class March(NamedTuple):
    """A finished march. `waiting` is where the obstacle was in force."""

    w: Array
    v: Array
    waiting: Array


def _corner(t: Array, width: Array) -> tuple[Array, Array]:
    """Return min(t, 0) with its corner rounded, and the slope of that.

    Past the boundary w is quadratic in the price. This curve makes the three-point
    scheme exact for such a w, wherever the boundary lies between two nodes; θ is its
    distance from this node, in cells. So results are smooth as the boundary moves.
    """
    theta = jnp.sqrt(2 - 2 * jnp.clip(t, -width, width / 2) / width) - 1
    return jnp.where(t < -width, t, -width * theta**2), 2 * theta / (1 + theta)


class _Equation(NamedTuple):
    """A level's residual, and its slopes in w and in the extrapolated v."""

    residual: Array
    matrix: Tridiagonal
    by_v: Array


def _equation(chain: Chain, level: Level, v_ahead: Array, w: Array, waiting: Array) -> _Equation:
    """State w = v_ahead + (step + m) D, under the obstacle."""
    length = level.step + chain.lump
    diagonal = 1 + length * (1 + chain.down + chain.up)
    unhindered = (v_ahead + length * (level.source + chain.moved(w))) / diagonal
    depth = jnp.maximum(length * level.source / diagonal, 1e-12 * chain.K)
    depth = jnp.where(level.holds_S, jnp.minimum(depth, _DEEPEST_CORNER * chain.K), depth)
    value, slope = _corner(unhindered, depth)
    by_v = jnp.where(waiting, slope, 1.0) / diagonal
    matrix = Tridiagonal(-by_v * length * chain.down, jnp.ones_like(w), -by_v * length * chain.up)
    return _Equation(jnp.where(waiting, value, unhindered) - w, matrix, by_v)


def _ahead(lead: Array, before: Array, last: Array) -> Array:
    return last + lead * (last - before)


def _share(chain: Chain, level: Level) -> Array:
    """Return how far v moves from its extrapolation towards w."""
    return level.step / (level.step + chain.lump)


@as_one_kernel
def _march(problem: tuple[Chain, Level]) -> Array:
    chain, levels = problem

    def advance(carry: tuple, level: Level) -> tuple[tuple, Array]:
        before, last, w, waiting = carry
        v_ahead, waiting = _ahead(level.lead, before, last), waiting & level.may_order

        # Newton's method on the obstacle, which frees at least a node a step.
        def unsettled(state: tuple[Array, _Equation, int]) -> Array:
            w, equation, steps = state
            size = chain.K + jnp.abs(w) + jnp.abs(previous(w)) + jnp.abs(following(w))
            return jnp.any(jnp.abs(equation.residual) > _TOLERANCE * size) & (steps < 2 * w.size)

        def improve(state: tuple[Array, _Equation, int]) -> tuple[Array, _Equation, int]:
            w, equation, steps = state
            w += solve_tridiagonal(equation.matrix, equation.residual)
            return w, _equation(chain, level, v_ahead, w, waiting), steps + 1

        first = w, _equation(chain, level, v_ahead, w, waiting), 0
        w, *_ = lax.while_loop(unsettled, improve, first)
        v = v_ahead + _share(chain, level) * (w - v_ahead)
        past = level.holds_S & (w < -_DIP * chain.K)
        return (last, v, w, waiting & ~past), jnp.stack([w, v, waiting])

    zero = jnp.zeros_like(chain.up)
    return lax.scan(advance, (zero, zero, zero, zero == 0), levels)[1]


def run_march(chain: Chain, levels: Level) -> March:
    """Solve every level in turn. This is never differentiated: see `follow`."""
    w, v, waiting = jnp.moveaxis(_march((chain, levels), len(levels.step)), 1, 0)
    return March(w, v, waiting > 0)


def _all_equations(chain: Chain, levels: Level, march: March) -> tuple[_Equation, Array]:
    """Return every level's equation for w, and the v that it implies."""
    last = previous(march.v)
    v_ahead = _ahead(levels.lead, previous(last), last)
    v = v_ahead + _share(chain, levels) * (march.w - v_ahead)
    return _equation(chain, levels, v_ahead, march.w, march.waiting), v


class _Linear(NamedTuple):
    """How a change passes through a level."""

    matrix: Tridiagonal
    by_v: Array
    lead: Array
    share: Array

    def step(self, before: Array, last: Array, force: Array) -> tuple[Array, Array]:
        """Return the changes in w and v, which have a last axis of directions."""
        v_ahead = _ahead(self.lead[:, None], before, last)
        matrix = Tridiagonal(*(x[:, None] for x in self.matrix))
        w = solve_tridiagonal(matrix, self.by_v[:, None] * v_ahead + force)
        return w, v_ahead + self.share[:, None] * (w - v_ahead)


def _linear(chain: Chain, levels: Level, equations: _Equation) -> _Linear:
    return _Linear(equations.matrix, equations.by_v, levels.lead, _share(chain, levels))


@as_one_kernel
def _march_tangents(problem: tuple[_Linear, Array]) -> Array:
    def advance(carry: tuple, inputs: tuple[_Linear, Array]) -> tuple[tuple, Array]:
        (before, last), (linear, (w_force, v_force)) = carry, inputs
        w, v = linear.step(before, last, w_force)
        return (last, v + v_force), jnp.stack([w, v + v_force])

    zero = jnp.zeros_like(problem[1][0, 0])
    return lax.scan(advance, (zero, zero), problem)[1]


@jax.custom_jvp
def _follow(chain: Chain, levels: Level, state: Array, waiting: Array) -> Array:
    return state


@_follow.defjvp
@with_own_settings
def _follow_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    state, (chain, levels, _, waiting) = _follow(*primals), primals
    march = March(state[:, 0], state[:, 1], waiting)

    def implied(down: Array, up: Array, lump: Array, K: Array, *varied: Array) -> tuple:
        chain, moved = Chain(down, up, lump, K), Level(*varied, *levels[3:])
        equations, v = _all_equations(chain, moved, march)
        return equations.residual, v

    inputs, d_inputs = ((*x[0], *x[1][:3]) for x in (primals, tangents))
    forces = (pointwise_jvp(lambda *x, i=i: implied(*x)[i], inputs, d_inputs)[1] for i in (0, 1))
    force = jnp.stack([*forces], axis=1)[..., None]
    equations, _ = _all_equations(chain, levels, march)
    return state, _march_tangents((_linear(chain, levels, equations), force), len(force))[..., 0]


def follow(chain: Chain, levels: Level, march: March) -> March:
    """Return `march`, which solves these levels, with its implicit derivative in them."""
    state = _follow(chain, levels, jnp.stack([march.w, march.v], axis=1), march.waiting)
    return March(state[:, 0], state[:, 1], march.waiting)


@as_one_kernel
def _march_identity(problem: tuple[_Linear, Array, Array]) -> Array:
    identity = np.eye(problem[1].shape[1])

    def advance(carry: tuple, inputs: tuple[_Linear, Array, Array]) -> tuple[tuple, None]:
        (before, last, total), (linear, by_source, weight) = carry, inputs
        w, v = linear.step(before, last, by_source[:, None] * identity)
        return (last, v, total + weight[:, None] * w), None

    # Unrolled twice, the two latest levels swap places without being copied.
    return lax.scan(advance, 3 * (jnp.zeros(identity.shape),), problem, unroll=2)[0][-1]


def source_jacobian(chain: Chain, levels: Level, march: March, weight: Array) -> Array:
    """Return how each node's Σ weight × w moves with a constant added to each node's ψ.

    It is the discounted time that the price spends at each node until the next order,
    and most of the solver's work.
    """
    equations, d_equations = jax.jvp(
        lambda source: _all_equations(chain, levels._replace(source=source), march)[0],
        (levels.source,),
        (jnp.ones_like(levels.source),),
    )
    problem = _linear(chain, levels, equations), d_equations.residual, weight
    # The unrolled loop needs an even count of levels, so repeat the top one, without weight.
    *problem, weight = jax.tree.map(lambda x: jnp.concatenate([x, x[len(x) // 2 * 2 :]]), problem)
    return _march_identity((*problem, weight.at[len(march.w) :].set(0.0)), len(weight))
