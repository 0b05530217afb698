"""Interpolating s, S and the cost between the levels of a finished march."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spotinv_jax._numerics.tridiagonal import Tridiagonal, solve_tridiagonal
from spotinv_jax.models.general.equations import Grid, bdf2, running_cost, source
from spotinv_jax.models.general.march import Level, March
from spotinv_jax.models.units import GeneralTheta

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def _cubic(x: Array, w: Array, k: Array) -> tuple[Array, ...]:
    """Return the cubic for w from level k to k + 1, in the fraction of that step.

    It takes its slopes from the parabolas through three levels, so w is smooth across
    levels. `k` has an entry for each column of `w`.
    """
    index = jnp.clip(k + np.arange(-1, 3)[:, None], 0, x.size - 1)
    at, value = x[index], jnp.take_along_axis(w, index, axis=0, mode="clip")
    first, last = k == 0, k == x.size - 2
    step = jnp.where(jnp.diff(index, axis=0) > 0, jnp.diff(at, axis=0), 1.0)
    slope = jnp.diff(value, axis=0) / step
    before, after = jnp.diff(slope, axis=0) / (step[:-1] + step[1:]) * step[1] ** 2
    before, after = jnp.where(first, after, before), jnp.where(last, before, after)
    rise = value[2] - value[1]
    return value[1], rise - before, 2 * before - after, after - before


def _evaluate(cubic: tuple[Array, ...], t: Array) -> Array:
    return cubic[0] + t * (cubic[1] + t * (cubic[2] + t * cubic[3]))


def lowest(x: Array, w: Array, best: Array, trust: Array) -> tuple[Array, Array]:
    """Return the least w at each node and the level S that gives it, next to level `best`.

    Only the share `trust` of the cubic's dip below that level is counted.
    """
    rising = _cubic(x, w, jnp.minimum(best, x.size - 2))[1] > 0
    k = jnp.clip(best - rising, 0, x.size - 2)
    cubic = _, b, c, d = _cubic(x, w, k)
    square = c * c - 3 * b * d
    dips = (b < 0) & (square > 0)
    divisor = c + jnp.sqrt(jnp.where(dips, square, 1.0))
    inside = dips & (divisor > -b)
    t = jnp.where(inside, -b / jnp.where(inside, divisor, 1.0), best - k)
    on_level = _evaluate(cubic, best - k)
    least = on_level + trust * (_evaluate(cubic, t) - on_level)
    return least, x[k] + t * (x[k + 1] - x[k])


def _falls_to_zero(cubic: tuple[Array, ...], t: Array, least_fall: Array) -> Array:
    """Take two of Newton's steps from `t` towards the root of a falling cubic."""
    _, b, c, d = cubic
    for _ in range(2):
        t += _evaluate(cubic, t) / jnp.maximum(-b - t * (2 * c + 3 * t * d), least_fall)
    return t


def where_flat(x: Array, w: Array, S: Array) -> Array:
    """Move one node's S, unless it is at an end, to where the interpolated slope of w is zero.

    The cubic for w bends differently on either side of a level, which would put steps into
    the gradients of S. A cubic for its slope does not.
    """
    middle, descent = (x[:-1] + x[1:]) / 2, -jnp.diff(w) / jnp.diff(x)
    k = jnp.clip(jnp.sum(middle <= S) - 1, 0, middle.size - 2)
    cubic = tuple(each[0] for each in _cubic(middle, descent[:, None], k[None]))
    step, fall = middle[k + 1] - middle[k], descent[k] - descent[k + 1]
    inside = (x[0] < S) & (x[-1] - 1e-12 > S) & (fall > 0)
    t = _falls_to_zero(cubic, (S - middle[k]) / step, jnp.where(inside, fall / 2, 1.0))
    return jnp.where(inside, jnp.clip(middle[k] + t * step, x[k], x[k + 2]), S)


def reorder_points(grid: Grid, levels: Level, march: March) -> tuple[Array, Array]:
    """Return s at each node, and whether it has one.

    The boundary is on a node when its neighbours take away half of its ψ, as they do
    for a w that is quadratic past the boundary.
    """
    margin = levels.source / 2 + grid.chain.moved(march.w)
    orders = march.waiting & (margin > 0) & (march.w > -1e-6 * grid.chain.K)
    k = jnp.max(jnp.where(orders, np.arange(len(margin))[:, None], 0), axis=0)
    cubic = here, b, c, d = _cubic(grid.x, margin, k)
    fall = -(b + c + d)
    crosses = (k > 0) & (fall > here)
    fall = jnp.where(crosses, fall, 1.0)
    # A straight line between the levels would put steps into the gradients of s.
    t = _falls_to_zero(cubic, here / fall, fall / 2)
    t = jnp.where(crosses, jnp.clip(t, 0, 1), 1.0)
    return grid.x[k] + t * (grid.x[k + 1] - grid.x[k]), k > 0


def _between_levels(x: Array, w: Array, stock: Array) -> Array:
    """Interpolate one node's w, and continue it in a straight line below the levels."""
    k = jnp.clip(jnp.sum(x <= stock) - 1, 0, x.size - 2)
    t = (stock - x[k]) / (x[k + 1] - x[k])
    curved = _evaluate(_cubic(x, w[:, None], k[None]), jnp.clip(t, -1e-9, 1 + 1e-9))[0]
    return jnp.where(t < 0, w[0] + t * (w[1] - w[0]), curved)


def _above_levels(theta: GeneralTheta, grid: Grid, rate: Array, v: Array, stock: Array) -> Array:
    """Carry v from the highest level up to `stock`, with no orders, and return w there."""
    x = grid.x[-1] + (stock - grid.x[-1]) * np.linspace(0, 1, len(grid.y) // 3) ** 2
    down, up, m, _ = grid.chain

    def advance(carry: tuple, level: tuple[Array, ...]) -> tuple[tuple, Array]:
        (before, last), (lead, step, psi) = carry, level
        v_ahead, length = last + lead * (last - before), step + m
        matrix = Tridiagonal(-length * down, 1 + length * (1 + down + up), -length * up)
        w = solve_tridiagonal(matrix, v_ahead + length * psi)
        return (last, v_ahead + step / length * (w - v_ahead)), w

    levels = (*(a[1:] for a in bdf2(x, 0.0)), source(theta, x[1:], grid.growth) - rate)
    return lax.scan(advance, (v, v), levels)[1][-1]


def committed_cost(theta: GeneralTheta, stock: Array) -> Array:
    """Return the holding and shortage cost until an order placed now would arrive."""
    runs_out = jnp.where(stock <= 0, 0.0, jnp.where(stock < theta.L, stock, theta.L))
    start, length = jnp.stack([0.0, runs_out])[:, None], jnp.stack([runs_out, theta.L - runs_out])
    time = start + length[:, None] * (_POINTS + 1) / 2
    return (jnp.exp(-time) * running_cost(theta, stock, time)) @ _WEIGHTS @ length / 2


def at_stock(
    theta: GeneralTheta,
    grid: Grid,
    rate: Array,
    w: Array,
    v_top: Array,
    stock: Array,
    kink: int,
) -> Array:
    """Return w at `stock`, from today's `w`, which may bend at the level `kink`."""
    x = grid.x
    lower = _between_levels(x[: kink + 1], w[: kink + 1], stock)
    upper = _between_levels(x[kink:], w[kink:], stock)
    over = stock > x[-1] + 1e-12
    beyond = _above_levels(theta, grid, rate, v_top, jnp.where(over, stock, x[-1] + 1))
    return jnp.where(over, beyond[grid.today], jnp.where(stock < x[kink], lower, upper))


def total_cost(theta: GeneralTheta, grid: Grid, rate: Array, w: Array, stock: Array) -> Array:
    """Return the cost from `stock`, where w is `w`, less that of buying demand as it arises."""
    return grid.present_value(rate)[grid.today] - theta.price.y * stock + w
