"""The cost of following any curves s(y) and S(y), in natural units.

Let u be the cost at a stock and a price, and v its mean one lump lower. Where the policy orders,
u = M(y) - yx. Elsewhere, as in `march`, stock plays the part of time:

    v′ = D,      u = v + m D,      D = A u + φ(x).

The levels of the march include every node's s and S, so the cost is smooth in them. It is linear in
M, and M is right when M = K + yS + u(S) at every price. Several policies share one grid, so that
the difference of their costs has almost none of its error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Scalar

from spotinv_jax._numerics.linalg import invert
from spotinv_jax._numerics.special import exprel
from spotinv_jax._numerics.tridiagonal import Tridiagonal, by_elimination, following, previous
from spotinv_jax.models.units import GeneralTheta
from spotinv_jax.processes.price import Price

# The weight of the L-stable Runge-Kutta scheme of second order in Alexander (1977).
_GAMMA = 1 - 0.5**0.5
# The prices reach so many standard deviations after this time, and at least this far.
_DEVIATIONS, _TIME, _LEAST_REACH = 4.0, 4.0, 0.5
# Nodes are this many times as close at today's price as at the ends, and so also around a cap.
_CLUSTERING = 16.0
# Two nodes are at least this far apart in the log price.
_LEAST_GAP = 1e-5
# The time from today to the first delivery is integrated by Gauss's rule.
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(32)


class PolicyCurves(NamedTuple):
    """Policies: s and S at rising log prices. Nothing is ordered above `log_cap`."""

    log_prices: Float[Array, "policy knot"]
    s: Float[Array, "policy knot"]
    S: Float[Array, "policy knot"]
    log_cap: Float[Array, " policy"]


def _clustered(count: int) -> Float[np.ndarray, " 2*count+1"]:
    return np.sinh(np.arcsinh(_CLUSTERING) * np.arange(-count, count + 1) / count) / _CLUSTERING


def _nodes(
    price: Price, log_caps: Float[Array, " policy"], count: int
) -> tuple[Float[Array, " node"], Int[Array, ""], Int[Array, " policy"]]:
    """Return log prices, and the places of today's and of each cap among them."""
    today = jnp.log(price.y)
    drift = jnp.abs(price.log_mean(today, _TIME) - today)
    reach = _DEVIATIONS * jnp.sqrt(price.log_variance(_TIME) + 1e-12) + drift + _LEAST_REACH
    caps = jnp.clip(log_caps - today, -2 * reach, 2 * reach)
    around = caps[:, None] + reach / 4 * _clustered(count // 4)
    order = jnp.argsort(offsets := jnp.append(reach * _clustered(count), around))
    gaps = _LEAST_GAP * np.arange(offsets.size)
    spread, place = lax.cummax(offsets[order] - gaps) + gaps, jnp.argsort(order)
    of_caps = place[2 * count + 1 :].reshape(around.shape)[:, count // 4]
    # The nodes are moved apart upwards, so any that had a cap's price still orders.
    at_cap = jnp.maximum(of_caps, jnp.sum(offsets <= caps[:, None], axis=1) - 1)
    at_cap = jnp.where(log_caps - today < 2 * reach, at_cap, offsets.size)
    return today + spread - spread[place[count]], place[count], at_cap


def _generator(price: Price, z: Float[Array, " node"], capped: Bool[Array, ""]) -> Tridiagonal:
    """Return A, exact on 1 and y, and on ln y wherever that leaves no rate negative.

    Past either end the cost goes on in a straight line in y. Above a cap, it levels off.
    """
    gaps, growth = jnp.diff(z), price.growth(z)
    below, above = jnp.append(gaps[0], gaps), jnp.append(gaps, gaps[-1])
    fall, rise = -jnp.expm1(-below), jnp.expm1(above)
    drift, scale = growth - price.variance / 2, rise * below - fall * above
    down = (growth * above - drift * rise) / scale
    down = jnp.where(down > 0, down, 0.0)
    down = jnp.where(growth + down * fall > 0, down, -growth / fall)
    up = (growth + down * fall) / rise
    last = jnp.where(capped & (growth[-1] > 0), 0.0, -growth[-1] / fall[-1])
    down, up = down.at[0].set(0).at[-1].set(last), up.at[0].set(growth[0] / rise[0]).at[-1].set(0)
    return Tridiagonal(down, -1 - down - up, up)


def _times(matrix: Tridiagonal, x: Float[Array, "node column"]) -> Float[Array, "node column"]:
    below, diagonal, above = (part[:, None] for part in matrix)
    return below * previous(x) + diagonal * x + above * following(x)


def _solve(matrix: Tridiagonal, x: Float[Array, "node column"]) -> Float[Array, "node column"]:
    """Solve the system, with derivatives in either mode."""

    def by(matrix: Tridiagonal) -> jax.tree_util.Partial:
        columns = Tridiagonal(*(part[:, None] for part in matrix))
        return jax.tree_util.Partial(lambda _, x: by_elimination(columns, x))

    transposed = Tridiagonal(previous(matrix.above), matrix.diagonal, following(matrix.below))
    return lax.custom_linear_solve(lambda x: _times(matrix, x), x, by(matrix), by(transposed))


def _rate(theta: GeneralTheta, x: Float[Array, "*level"], time: Array) -> Float[Array, "*level"]:
    """Return the discounted rate of cost after `time`, from the position x, if nothing arrives."""
    owed = theta.demand.shortfall(x, time)
    return jnp.exp(-time) * (theta.q * (x - time + owed) + owed)


class _Steps(NamedTuple):
    """Each step of the march: its end, its length, and φ at its two stages."""

    end: Float[Array, " step"]
    length: Float[Array, " step"]
    phi: Float[Array, "step 2"]


def _cost(
    theta: GeneralTheta,
    A: Tridiagonal,
    y: Float[Array, " node"],
    steps: _Steps,
    orders: Bool[Array, " node"],
    places: tuple[Int[Array, " node"], Int[Array, " node"], Int[Array, ""]],
) -> Float[Array, " node"]:
    """Return one policy's cost at today's stock. The `places` are those of s, S and the stock."""
    (of_s, of_S, of_stock), m, lowest = places, theta.demand.lump, steps.end[0]

    def where(waiting: Bool[Array, " node"], scale: Scalar | float, shift: float) -> Tridiagonal:
        below, diagonal, above = (jnp.where(waiting, -scale * part, 0.0) for part in A)
        return Tridiagonal(below, diagonal + jnp.where(waiting, shift, 1.0), above)

    # Below every level the cost is linear in the stock. `unit` is that of one more unit owed.
    never, owing = where(~orders, 1.0, 0.0), jnp.exp(-theta.L)
    unit = _solve(never, jnp.where(orders, y, owing)[:, None])

    def march(M: Float[Array, "node column"], own: Float[np.ndarray, " column"]) -> tuple:
        """Return u at S and at the stock. Only the columns marked `own` have any costs but M."""
        source = own * (owing * (theta.L - lowest) + unit)
        u = _solve(never, jnp.where(orders[:, None], M - own * y[:, None] * lowest, source))

        def step(state: tuple, inputs: tuple[Int[Array, ""], _Steps]) -> tuple[tuple, None]:
            (v, at_S, at_stock), (i, (_, length, phi)) = state, inputs
            waiting, k = ~orders | (of_s < i), _GAMMA * length

            def slope(v: Float[Array, "node column"], phi: Scalar) -> Array:
                side = jnp.where(waiting[:, None], _times(A, v) + own * phi, -own * y[:, None])
                return _solve(where(waiting, k + m, 1.0), side)

            v += (length - k) * slope(v, phi[0])
            v, u = v + k * (D := slope(v, phi[1])), v + (k + m) * D
            at_S = jnp.where((of_S == i)[:, None], u, at_S)
            return (v, at_S, jnp.where(of_stock == i, u, at_stock)), None

        first = u + m * own * unit, u, u
        return lax.scan(step, first, (jnp.arange(steps.end.size), steps))[0][1:]

    def paid() -> Float[Array, " node"]:
        return jnp.where(orders, theta.K + y * steps.end[of_S], 0.0)

    # One march of the identity finds M. One more, of a single column, carries the derivatives.
    count, one = y.size, np.ones(1)
    at_S, by_M = lax.stop_gradient(march(jnp.eye(count, count + 1), np.eye(count + 1)[-1]))
    at_S = jnp.where(orders[:, None], at_S, 0.0)
    inverse = invert(jnp.eye(count) - at_S[:, :-1])
    M = lax.stop_gradient(inverse @ (paid() + at_S[:, -1]))
    at_S, at_stock = (x[:, 0] for x in march(M[:, None], one))
    return at_stock + by_M[:, :-1] @ (inverse @ (paid() + jnp.where(orders, at_S, 0.0) - M))


def _on_grid(theta: GeneralTheta, curves: PolicyCurves, count: int) -> Float[Array, " policy"]:
    z, today, at_cap = _nodes(theta.price, curves.log_cap, count)
    s, S = (jax.vmap(jnp.interp, (None, 0, 0))(z, curves.log_prices, x) for x in curves[1:3])
    # Further levels lie evenly between today's s and S, and ever more sparsely out to the rest.
    marks = jnp.hstack([theta.stock, s.ravel(), S.ravel(), 0.0, theta.L])
    low, high, t = s[:, today].min(), S[:, today].max(), jnp.arange(1, count + 1) / count
    outwards = (
        end + sign * (high - low) * t * exprel(t * span) * span
        for end, sign, furthest in ((low, -1, marks.min()), (high, 1, marks.max()))
        for span in [jnp.log(2 + sign * (furthest - end) / (high - low))]
    )
    levels = jnp.hstack([marks, low + (high - low) * (t - 0.5 / count), *outwards])
    order = jnp.argsort(levels)
    x, place = levels[order], jnp.argsort(order)
    length = jnp.diff(x, prepend=x[0])
    steps = _Steps(x, length, _rate(theta, jnp.stack([x - (1 - _GAMMA) * length, x], 1), theta.L))
    of_s, of_S = place[1 : 1 + 2 * s.size].reshape(2, *s.shape)

    def of_policy(policy: tuple[Array, Array, Array]) -> Scalar:
        of_s, of_S, at_cap = policy
        A, orders = _generator(theta.price, z, at_cap < z.size), jnp.arange(z.size) <= at_cap
        return _cost(theta, A, jnp.exp(z), steps, orders, (of_s, of_S, place[0]))[today]

    return lax.map(of_policy, (of_s, of_S, at_cap))


def curve_costs(
    theta: GeneralTheta, curves: PolicyCurves, resolution: int
) -> Float[Array, " policy"]:
    """Return each policy's cost, extrapolated from three grids (Richardson, 1911).

    Where drift outweighs volatility, A has an error of first order, so two grids would not do.
    """
    coarse, middle, fine = (_on_grid(theta, curves, k * resolution // 2) for k in (1, 2, 4))
    # With steady demand the rate has a corner where the stock runs out, so the rule splits there.
    corner = jnp.clip(theta.stock, 0, theta.L)
    starts, lengths = jnp.stack([0.0, corner])[:, None], jnp.stack([corner, theta.L - corner])
    times = starts + lengths[:, None] * (_POINTS + 1) / 2
    committed = lengths @ _rate(theta, theta.stock, times) @ _WEIGHTS / 2
    finite = (theta.price.mu < 1) | (theta.price.kappa > 0) | (curves.log_cap < np.inf)
    return jnp.where(finite, (8 * fine - 6 * middle + coarse) / 3 + committed, np.inf)
