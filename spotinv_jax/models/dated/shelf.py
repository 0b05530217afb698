"""What a stock position leads to on the shelf, and the built-in cost φ of holding and shortage."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Scalar

from spotinv_jax.models.dated.demand import Listed, Lumps
from spotinv_jax.models.dated.theta import DatedTheta
from spotinv_jax.params import Params
from spotinv_jax.processes.losses import losses

# The code divides by the demand in a piece of a period, so that counts as at least this share of a
# usual period's.
_LEAST_DEMAND = 1e-5


class Shelf(NamedTuple):
    """For the period that begins when an order arrives: φ, the mean stock, and the unmet demand.

    `slope` is that of φ in the position.
    """

    cost: Float[Array, "date level"]
    slope: Float[Array, "date level"]
    stock: Float[Array, "date level"]
    unmet: Float[Array, "date level"]


def shelf(
    theta: DatedTheta, demand: Lumps | Listed, levels: Float[Array, "date level"]
) -> tuple[Shelf, Scalar]:
    """Return the `Shelf` of each date and level, and the cost of the first lead time."""
    if isinstance(demand, Listed):
        return _under_listed(theta, demand, levels), jnp.zeros(())
    # The first lead time is one more row: it starts today, from today's stock.
    p, extra = theta.params, np.arange(len(levels) + 1) == len(levels)
    dates, start = jnp.where(extra, 0.0, theta.times), jnp.where(extra, 0.0, p.lead_time)
    spans = _pieces(theta, dates, start, jnp.where(extra, p.lead_time, theta.period))
    found = _under_lumps(
        theta, dates, spans, jnp.vstack([levels, jnp.full_like(levels[0], p.stock)])
    )
    return Shelf(*(by_date[:-1] for by_date in found)), found.cost[-1, 0]


def _pieces(
    theta: DatedTheta,
    dates: Float[Array, " row"],
    start: Float[Array, " row"],
    length: Float[Array, " row"],
) -> Float[Array, "row 4"]:
    """Cut the span from `start` after each date into three, where seasons change or else evenly.

    Within a piece, demand is taken to run evenly.
    """
    changes = theta.seasons.starts - (dates + start)[:, None]
    inside = (changes > 0) & (changes < length[:, None])
    inside &= jnp.diff(theta.seasons.factors, prepend=1.0) != 0
    count = jnp.cumsum(inside, axis=1)
    first, last = (jnp.sum(changes * (inside & (count == n)), axis=1) for n in (1, count[:, -1:]))
    cuts = jnp.where(
        count[:, -1] > 0, jnp.stack([first, last]), np.array([[1 / 3], [2 / 3]]) * length
    )
    return (start + jnp.vstack([0 * length, cuts, length])).T


def _under_lumps(
    theta: DatedTheta,
    dates: Float[Array, " row"],
    spans: Float[Array, "row piece+1"],
    levels: Float[Array, "row level"],
) -> Shelf:
    """The mean backlog over a piece is the rise in the second loss, over the rise in the mean."""
    p, means = theta.params, theta.demand(dates[:, None], spans)
    too_little = jnp.maximum(_LEAST_DEMAND * p.demand_rate * theta.period - jnp.diff(means), 0)
    means = means.at[:, 1:].add(lax.stop_gradient(jnp.cumsum(too_little, axis=1)))

    short, summed, summed_slope = losses(levels, means, theta.lump)
    owed, owed_slope = (
        jnp.diff(x, axis=1) / jnp.diff(means)[..., None] for x in (summed, summed_slope)
    )
    held = owed + levels[:, None] - (means[:, 1:, None] + means[:, :-1, None]) / 2
    weights = jnp.exp(-p.alpha * (spans[:, 1:] + spans[:, :-1]) / 2) * jnp.diff(spans)
    return Shelf(
        jnp.sum(weights[..., None] * (p.holding_cost * held + p.shortage_cost * owed), axis=1),
        jnp.sum(weights[..., None] * _slope(p, owed_slope), axis=1),
        jnp.sum(held * jnp.diff(spans)[..., None], axis=1) / theta.period,
        short[:, -1] - short[:, 0],
    )


def _under_listed(theta: DatedTheta, demand: Listed, levels: Float[Array, "date level"]) -> Shelf:
    """Each size of demand is taken to run evenly through its period."""
    p, x, size = theta.params, levels[..., None], demand.sizes[:, None]
    backlog = jnp.where(x < 0, -x, 0.0)
    unmet = jnp.where(x < 0, size, jnp.where(size > x, size - x, 0.0))
    owed = backlog + unmet**2 / (2 * jnp.where(size > 0, size, 1.0))
    owed_slope = jnp.where(x < 0, -1.0, -unmet / jnp.where(size > 0, size, 1.0))
    owed, owed_slope, unmet = (
        jnp.sum(demand.chances[:, None] * each, axis=-1) for each in (owed, owed_slope, unmet)
    )
    held = owed + levels - demand.mean[:, None] / 2
    weight = jnp.exp(-p.alpha * theta.period / 2) * theta.period
    return Shelf(
        weight * (p.holding_cost * held + p.shortage_cost * owed),
        weight * _slope(p, owed_slope),
        held,
        unmet,
    )


def _slope(p: Params, owed_slope: Float[Array, "*state"]) -> Float[Array, "*state"]:
    return p.holding_cost * (1 + owed_slope) + p.shortage_cost * owed_slope
