"""Today's order, s and S, read between the levels of the lattice."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Scalar

from spotinv_jax.models.dated.backward_induction import Induction
from spotinv_jax.models.dated.lattice import Lattice
from spotinv_jax.models.dated.orders import FORBIDDEN, between, movable
from spotinv_jax.models.dated.theta import ROUNDING, DatedTheta, Terms

# A parabola is followed at most this many steps, which reaches a limit beside its level.
_FURTHEST = 2.5
# A shortage cost of this many times the cost of carrying all but forbids a shortage.
_NO_SHORTAGE = 1e3


class Today(NamedTuple):
    """The results that have derivatives."""

    s: Scalar
    S: Scalar
    cost: Scalar
    order_now: Scalar


class Rival(NamedTuple):
    """The next best order: the position that it leads to, and how much more it costs."""

    S: Scalar
    excess: Scalar


def _lowest_near(J: Float[Array, " level"], end: Scalar) -> Scalar:
    """Return where the parabola through J around `end` is least, in steps."""
    level = jnp.clip(jnp.round(end), 1, J.size - 2).astype(int)
    below, at, above = J[level + np.arange(-1, 2)]
    slope, curvature = (above - below) / 2, above - 2 * at + below
    near = curvature * _FURTHEST > jnp.abs(slope)
    return level - jnp.where(
        near, slope / jnp.where(near, curvature, 1), _FURTHEST * jnp.sign(slope)
    )


def read_today(
    theta: DatedTheta, lattice: Lattice, found: Induction
) -> tuple[Today, Float[Array, " level"], Rival]:
    """Return the results, where the order from each level ends, or NaN, and the rival."""
    p, x, step, end = (
        theta.params,
        lattice.levels[0],
        lattice.step,
        movable(found.order.end, found.limits),
    )
    terms, full, level = Terms.of(p), theta.full()[0], np.arange(x.size)
    allowed = found.order.value < FORBIDDEN / 2
    gain = jnp.where(allowed, found.J - p.fixed_cost - between(found.J, end), -np.inf)

    # With steady demand and all but no shortage, J is least at a corner, and is no parabola.
    sharp = (p.demand_sd == 0) & (
        p.shortage_cost > _NO_SHORTAGE * (p.holding_cost + p.alpha * p.y_bar)
    )

    def order_from(start: Int[Array, ""], stock: Scalar) -> Scalar:
        anywhere = x[0] + step * _lowest_near(found.J, end[start]) - stock
        on_level = step * (end[start] - start)
        return terms.nearest(jnp.where((lattice.lot > 0) | sharp, on_level, anywhere), full - stock)

    last = jnp.max(jnp.where(gain > 0, level, 0))
    crosses = (gain[last] > 0) & (gain[last + 1] > -np.inf)
    before, after = jnp.where(crosses, gain[last + np.arange(2)], np.array([1.0, 0.0]))
    needed = jnp.where(lattice.lot > 0, step * (end[last] - last), terms.least)
    s = jnp.minimum(x[last] + step * before / (before - after), full - needed)

    here = jnp.round((p.stock - x[0]) / step).astype(int)
    order_now = jnp.where(gain[here] > 0, order_from(here, p.stock), 0.0)
    start = jnp.where(gain[here] > 0, here, last)
    rival = _rival(found.J, x, start, end[start], terms, full, lattice)
    ends = jnp.where(gain > 0, x + jax.vmap(order_from)(jnp.asarray(level), x), np.nan)
    return Today(s, s + order_from(last, s), found.cost, order_now), ends, rival


def _rival(
    J: Float[Array, " level"],
    x: Float[Array, " level"],
    start: Int[Array, ""],
    end: Scalar,
    terms: Terms,
    full: Scalar,
    lattice: Lattice,
) -> Rival:
    """Find the best other number of lots, or else the best other local minimum of J."""
    level, stride = np.arange(J.size), jnp.maximum(lattice.lot, 1)
    size, slack = x - x[start], ROUNDING * lattice.step
    allowed = (size > 0) & (terms.least - slack <= size) & (size <= terms.most + slack)
    allowed &= (x <= full + slack) & ((level - start) % stride == 0)
    options = jnp.where(allowed, J, np.inf)
    dips = (options <= jnp.roll(options, 1)) & (options <= jnp.roll(options, -1))
    others = jnp.where(dips & (jnp.abs(level - end) > 1 - ROUNDING), options, np.inf)
    excess = jnp.maximum(others.min() - jnp.interp(end, level, J), 0)
    return Rival(jnp.where(excess < np.inf, x[others.argmin()], np.nan), excess)
