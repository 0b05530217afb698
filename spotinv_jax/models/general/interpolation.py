"""Interpolating s, S and the cost between the levels of a finished march.

A *row* is the index of a level in an array that may hold two grids: see `columns`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Scalar

from spotinv_jax._core.kernels import computed_once
from spotinv_jax._numerics.linalg import Tridiagonal, solve_tridiagonal
from spotinv_jax.models.general.equations import GeneralGrid, free_levels, running_cost
from spotinv_jax.models.general.march import GeneralMarch, Level
from spotinv_jax.models.units import GeneralTheta
from spotinv_jax.params import Numeric

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class _Cubic(NamedTuple):
    """a + bt + ct² + dt³, where t is the fraction of the `step` from the level `start`."""

    a: Float[Array, " node"]
    b: Float[Array, " node"]
    c: Float[Array, " node"]
    d: Float[Array, " node"]
    start: Float[Array, " node"]
    step: Float[Array, " node"]

    def __call__(self, t: Float[Array, " node"]) -> Float[Array, " node"]:
        return self.a + t * (self.b + t * (self.c + t * self.d))

    def level(self, t: Float[Numeric, " node"]) -> Float[Array, " node"]:
        """Return the level at fraction t."""
        return self.start + t * self.step

    @property
    def fall(self) -> Float[Array, " node"]:
        """How far it falls over the step."""
        return -(self.b + self.c + self.d)

    def falls_to_zero(
        self, t: Float[Array, " node"], least_fall: Float[Array, " node"]
    ) -> Float[Array, " node"]:
        """Take two of Newton's steps from `t` towards the root, where it is falling."""
        for _ in range(2):
            t += self(t) / jnp.maximum(-self.b - t * (2 * self.c + 3 * t * self.d), least_fall)
        return t


def _cubic(
    x: Float[Array, "level node"],
    w: Float[Array, "level node"],
    k: Int[Array, " node"],
    low: Int[Numeric, "#node"],
    high: Int[Numeric, "#node"],
) -> _Cubic:
    """Return the cubic for w from row k to k + 1, using no rows beyond `low` and `high`.

    It takes its slopes from the parabolas through three levels, so w is smooth across levels.
    """
    index = jnp.clip(k + np.arange(-1, 3)[:, None], low, high)
    at, value = computed_once([jnp.take_along_axis(a, index, axis=0, mode="clip") for a in (x, w)])
    step = jnp.where(jnp.diff(index, axis=0) > 0, jnp.diff(at, axis=0), 1.0)
    slope = jnp.diff(value, axis=0) * (1 / step)
    bend = jnp.diff(slope, axis=0) * (1 / (step[:-1] + step[1:])) * step[1] ** 2
    before, after = computed_once(bend)
    before, after = jnp.where(k == low, after, before), jnp.where(k == high - 1, before, after)
    rise = value[2] - value[1]
    return _Cubic(value[1], rise - before, 2 * before - after, after - before, at[1], step[1])


def lowest(
    x: Float[Array, "level node"],
    w: Float[Array, "level node"],
    first: Int[Numeric, "#node"],
    best: Int[Array, " node"],
    trust: Float[Array, " node"],
) -> tuple[Float[Array, " node"], Float[Array, " node"]]:
    """Return the least w from row `first` up and the level S that gives it, next to row `best`.

    Only the share `trust` of the cubic's dip below that row's w is counted.
    """
    top = len(x) - 1
    rising = _cubic(*lax.stop_gradient((x, w)), jnp.minimum(best, top - 1), first, top).b > 0
    k = jnp.clip(best - rising, first, top - 1)
    cubic = _, b, c, d, *_ = _cubic(x, w, k, first, top)
    square = c * c - 3 * b * d
    dips = (b < 0) & (square > 0)
    divisor = c + jnp.sqrt(jnp.where(dips, square, 1.0))
    inside = dips & (divisor > -b)
    t = jnp.where(inside, -b / jnp.where(inside, divisor, 1.0), best - k)
    on_level = cubic(best - k)
    return on_level + trust * (cubic(t) - on_level), cubic.level(t)


def where_flat(
    x: Float[Array, "level grid"],
    w: Float[Array, "level grid"],
    first: Int[np.ndarray, " grid"],
    S: Float[Array, " grid"],
) -> Float[Array, " grid"]:
    """Move S, unless it is at an end, to where the interpolated slope of w is zero.

    The cubic for w bends differently on either side of a level, which would put steps into
    the gradients of S. A cubic for its slope does not.
    """
    steps = jnp.diff(x, axis=0)
    middle = x[:-1] + steps / 2
    descent = -jnp.diff(w, axis=0) / jnp.where(steps > 0, steps, 1.0)
    k = jnp.clip(jnp.sum(middle <= S, axis=0) - 1, first, len(middle) - 2)
    cubic = _cubic(middle, descent, k, first, len(middle) - 1)
    anchor, below, above = jnp.take_along_axis(x, jnp.stack([first, k, k + 2]), 0, mode="clip")
    inside = (anchor < S) & (x[-1] - 1e-12 > S) & (cubic.fall > 0)
    t = cubic.falls_to_zero((S - cubic.start) / cubic.step, jnp.where(inside, cubic.fall / 2, 1.0))
    return jnp.where(inside, jnp.clip(cubic.level(t), below, above), S)


def reorder_points(
    grid: GeneralGrid,
    levels: Level,
    march: GeneralMarch,
    nodes: Int[np.ndarray, " chosen"] | slice = np.s_[:],
) -> tuple[Float[Array, " chosen"], Bool[Array, " chosen"]]:
    """Return s at the `nodes`, and whether each has one.

    The boundary is on a node when its neighbours take away half of its ψ, as they do
    for a w that is quadratic past the boundary.
    """
    margin = levels.source / 2 + grid.chain.moved(march.w)
    orders = march.waiting & (margin > 0) & (march.w > -1e-6 * grid.chain.K)
    x = grid.columns.spread(grid.x)
    bottom = grid.columns.spread(grid.row_of(0))
    x, margin, orders, bottom = (a[..., nodes] for a in (x, margin, orders, bottom))
    k = jnp.max(jnp.maximum(orders * np.arange(len(x))[:, None], bottom), axis=0)
    cubic = _cubic(x, margin, k, bottom, len(x) - 1)
    crosses = (k > bottom) & (cubic.fall > cubic.a)
    fall = jnp.where(crosses, cubic.fall, 1.0)
    # A straight line between the levels would put steps into the gradients of s.
    t = cubic.falls_to_zero(cubic.a / fall, fall / 2)
    return cubic.level(jnp.where(crosses, jnp.clip(t, 0, 1), 1.0)), k > bottom


def _between_levels(
    grid: GeneralGrid, w: Float[Array, "level grid"], stock: Scalar, kink: int
) -> Float[Array, " grid"]:
    """Interpolate w, which may bend at the level `kink`. Below the levels it is a straight line."""
    x = grid.x
    bottom = grid.row_of(0)
    bend = grid.row_of(kink)
    k = jnp.clip(jnp.sum(x <= stock, axis=0) - 1, bottom, len(x) - 2)
    low = jnp.where(k < bend, bottom, bend)
    high = jnp.where(k < bend, bend, len(x) - 1)
    cubic = _cubic(x, w, k, low, high)
    t = (stock - cubic.start) / cubic.step
    return jnp.where(t < 0, cubic.a - t * cubic.fall, cubic(jnp.clip(t, -1e-9, 1 + 1e-9)))


def _above_levels(
    grid: GeneralGrid, levels: Level, v: Float[Array, " node"]
) -> Float[Array, " node"]:
    """Carry v from the highest level up through more `levels`, with no orders, and return w."""
    down, up, m, _ = grid.chain

    def advance(carry: tuple, level: tuple[Float[Array, " node"], ...]) -> tuple[tuple, None]:
        before, last, _ = carry
        lead, step, psi = level
        v_ahead = last + lead * (last - before)
        length = step + m
        matrix = Tridiagonal(-length * down, 1 + length * (1 + down + up), -length * up)
        w = solve_tridiagonal(matrix, v_ahead + length * psi)
        return (last, v_ahead + step / length * (w - v_ahead), w), None

    return lax.scan(advance, (v, v, v), levels[:3])[0][-1]


def at_stock(
    theta: GeneralTheta,
    grid: GeneralGrid,
    rate: Float[Array, " node"],
    w: Float[Array, "level grid"],
    v_top: Float[Array, " node"],
    stock: Scalar,
    kink: int,
) -> tuple[Float[Array, " grid"], Scalar]:
    """Return w at `stock` from today's `w`, and the cost until an order placed now would arrive.

    Both need the `running_cost`, which is slow to compile, so they share one call of it.
    """
    top = grid.x[-1, -1]
    columns = grid.columns
    over = stock > top + 1e-12
    x = top + jnp.where(over, stock - top, 1.0) * np.linspace(0, 1, columns.nodes // 6 * 2 + 1) ** 2

    runs_out = jnp.where(stock <= 0, 0.0, jnp.where(stock < theta.L, stock, theta.L))
    start = jnp.stack([0.0, runs_out])[:, None]
    length = jnp.stack([runs_out, theta.L - runs_out])
    time = (start + length[:, None] * (_POINTS + 1) / 2).ravel()
    stocks = jnp.append(x, jnp.full(time.size, stock))
    times = jnp.append(jnp.full(x.size, theta.L), time)
    higher, sooner = jnp.split(running_cost(theta, *computed_once((stocks, times))), [x.size])
    committed = (jnp.exp(-time) * sooner).reshape(2, -1) @ _WEIGHTS @ length / 2

    levels = free_levels(theta, columns, x, higher, grid.growth, 0.0)
    levels = levels._replace(source=levels.source - rate)
    beyond = lax.cond(over, lambda v: _above_levels(grid, levels, v), lambda v: v, v_top)
    return jnp.where(over, beyond[columns.today], _between_levels(grid, w, stock, kink)), committed


def total_cost(
    theta: GeneralTheta,
    grid: GeneralGrid,
    rate: Float[Array, " node"],
    w: Float[Array, " grid"],
    stock: Scalar,
) -> Float[Array, " grid"]:
    """Return the cost from `stock`, where w is `w`, less that of buying demand as it arises."""
    return grid.present_value(rate)[grid.columns.today] - theta.price.y * stock + w
