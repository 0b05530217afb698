"""The lattice of stock levels by prices, and how price and demand move the state on it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int, Scalar

from spotinv_jax._numerics.special import exprel
from spotinv_jax.models.dated.theta import ROUNDING, DatedTheta
from spotinv_jax.processes.demand import Demand
from spotinv_jax.processes.losses import losses

_LEVELS_PER_RESOLUTION = 6
# There are this many price nodes on each side of the forward price, for each root of the count of
# dates. At the widest spacing they reach 2.9 standard deviations at the horizon.
_NODES_PER_ROOT_DATE = 2.2
_FEWEST_NODES = 10
# Above this resolution, the count of nodes grows in proportion to it.
_AT_RESOLUTION = 32
# The widest spacing of nodes, in one period's standard deviations. There, normal weights still
# have the right variance to 4e-4.
_WIDEST_SPACING = 1.3
# The nodes reach this many standard deviations at the horizon, if there are enough for that.
_REACH = 4.5
# The levels of two dates are offset, so a small demand may lead up to this many levels higher.
_RISE = 2
# A common divisor of all periods' demands is sought among these equal parts of the largest.
_PARTS = np.arange(1.0, 101.0)


class Lattice(NamedTuple):
    """Where the value is worked out. It stays in place when anything is differentiated.

    Attributes
    ----------
    levels, step
        Stock positions by [date, level], the horizon included, and the distance between two.
    lot
        The steps in one lot. It is 0 if there are no lots, or they are finer than a step.
    nodes
        The log price's distance from its mean, in one period's standard deviations.
    """

    levels: Float[Array, "date+1 level"]
    step: Scalar
    lot: Int[Array, ""]
    nodes: Float[Array, " node"]


def sizes(steps: int, resolution: int, known_price: bool) -> tuple[int, int]:
    """Return the counts of levels and of price nodes."""
    side = max(_NODES_PER_ROOT_DATE * math.sqrt(steps), _FEWEST_NODES) * max(
        resolution / _AT_RESOLUTION, 1
    )
    return _LEVELS_PER_RESOLUTION * resolution, 1 if known_price else 2 * math.ceil(side) + 1


def _follows_demand(theta: DatedTheta) -> Bool[Array, " date"]:
    """Say on which dates the levels fall with the mean demand, so that it blurs nothing.

    They stay put where lumps are so rare that no demand at all is the likeliest outcome.
    """
    return theta.used() > Demand.of(theta.params).lump


def _common_divisor(theta: DatedTheta) -> Scalar:
    """Return what the step should divide: the lot, or else every period's steady demand, or 0."""
    used = theta.used()
    parts = used.max() / _PARTS
    counts = used / parts[:, None]
    divides = (jnp.abs(counts - jnp.round(counts)) < ROUNDING).all(axis=1)
    common = jnp.where(divides & (theta.params.demand_sd == 0), parts, 0.0).max()
    return jnp.where(theta.params.pack_size > 0, theta.params.pack_size, common)


def build(theta: DatedTheta, low: Scalar, high: Scalar, count: int, nodes: int) -> Lattice:
    """Return `count` levels from `low` to `high`, with today's stock among them, by `nodes`."""
    p, steps = theta.params, theta.times.size - 1
    finest, divisor = (high - low) / (count - 2), _common_divisor(theta)
    parts = jnp.floor(divisor / finest)
    step = jnp.where(parts > 0, divisor / jnp.maximum(parts, 1), finest)
    fallen = jnp.cumsum(jnp.append(0.0, jnp.where(_follows_demand(theta), theta.used(), 0.0)))
    index = np.arange(count) - jnp.ceil((p.stock - fallen - low) / step)[:, None]

    decay = -2 * p.reversion_rate * theta.period
    spread = jnp.sqrt(steps * exprel(steps * decay) / exprel(decay))
    spacing = jnp.minimum(_WIDEST_SPACING, _REACH * spread / max(nodes // 2, 1))
    return Lattice(
        levels=(p.stock - fallen)[:, None] + step * index,
        step=step,
        lot=jnp.where(p.pack_size > 0, jnp.minimum(parts, count - 1), 0).astype(int),
        nodes=spacing * (np.arange(nodes) - nodes // 2),
    )


class PriceChain(NamedTuple):
    """The price, its expected value a date later, and the chance of each move between nodes."""

    now: Float[Array, "date node"]
    later: Float[Array, "date node"]
    moves: Float[Array, "node node"]


def price_chain(theta: DatedTheta, lattice: Lattice) -> PriceChain:
    """Return the price's chain, scaled so that on each date its mean is the forward price.

    The chances are normal weights, as in Tauchen and Hussey (1991). Scaling each date to fit the
    curve is the forward induction of Hull and White (1994). Without it, the deltas are biased.
    """
    p, nodes, forward = theta.params, lattice.nodes, theta.forward()
    decay = -p.reversion_rate * theta.period
    moves = jnp.exp(-((nodes - jnp.exp(decay) * nodes[:, None]) ** 2) / 2)
    moves /= moves.sum(axis=1, keepdims=True)
    _, chances = lax.scan(lambda x, _: (x @ moves, x), 1.0 * (nodes == 0), length=forward.size - 1)

    def with_mean(
        mean: Float[Array, " date"], logarithm: Float[Array, " node"]
    ) -> Float[Array, "date node"]:
        return jnp.outer(mean / (chances @ jnp.exp(logarithm)), jnp.exp(logarithm))

    X = nodes * p.sigma * jnp.sqrt(theta.period * exprel(2 * decay))
    return PriceChain(with_mean(forward[:-1], X), with_mean(forward[1:], jnp.exp(decay) * X), moves)


class Fall(NamedTuple):
    """The distribution of how many levels one period's demand lowers the stock.

    `spectrum` is the Fourier transform of its chances, so that a mean over demand is a product.
    """

    spectrum: Complex[Array, "*date frequency"]
    mean: Float[Array, "*date"]


def falls(theta: DatedTheta, lattice: Lattice) -> Fall:
    """Return each date's `Fall`, with the mean and the variance of the true demand.

    The chances are second differences of the loss function. That shares each demand between its
    two nearest levels and keeps the mean: the local moment matching of Gerber (1982).
    """
    step, count = lattice.step, lattice.levels.shape[1]
    used, lump = theta.used()[:, None], Demand.of(theta.params).lump
    offset = -jnp.diff(lattice.levels[:, :1], axis=0)
    demands = offset + step * np.arange(-_RISE - 1, count - _RISE - 1)
    chances = jnp.diff(losses(demands, used, lump)[0][:, 0], 2) / step

    # Sharing each demand between two levels adds variance. Moving a share of the chance to
    # the mean takes it out again. `at_mean` is 1 there, written so that it follows the mean.
    away, variance = jnp.abs(demands[:, 1:-1] - used) / step, 2 * lump * used / step**2
    at_mean = jnp.select([away < 0.5, away < 1.5], [1 - away**2, (away - 1) * (away - 2) / 2])
    blurred = jnp.sum(chances * away**2, axis=1, keepdims=True)
    kept = variance / jnp.maximum(blurred, variance + ROUNDING)
    kept = jnp.where(_follows_demand(theta)[:, None], kept, 1.0)
    chances = kept * chances + (1 - kept) * at_mean
    return Fall(jnp.fft.rfft(chances, 2 * count), ((used - offset) / step)[:, 0])


def after_demand(
    values: Float[Array, "node level"], fall: Fall, lattice: Lattice
) -> Float[Array, "node level"]:
    """Return E values(x - D) by [node, level]. Below the lattice, they go on in a straight line."""
    count, span = values.shape[1], jnp.maximum(lattice.lot, 1)
    lowest = values[:, :1]
    slope = (lax.dynamic_slice_in_dim(values, span, 1, axis=1) - lowest) / span
    rest = jnp.pad(values, ((0, 0), (0, _RISE)), "edge") - lowest - slope * np.arange(count + _RISE)
    mixed = jnp.fft.irfft(jnp.fft.rfft(rest, 2 * count) * fall.spectrum)
    return mixed[:, _RISE : count + _RISE] + lowest + slope * (np.arange(count) - fall.mean)
