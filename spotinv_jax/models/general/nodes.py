"""Where the price nodes lie.

The constants only shape the grid: they were chosen to make the error against a much finer
solve small, over random items. Distances are in log price.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Scalar

from spotinv_jax.models.general.guess import guess_policy
from spotinv_jax.models.general.spacing import Cluster, counter, where_count_is
from spotinv_jax.models.units import GeneralTheta

# The nodes cover this many standard deviations of the log price.
_DEVIATIONS = 4.3
# That is its spread after this time, in units of 1/α, when discounting has left little.
_HORIZON = 6.0
# They never reach further than this beyond today's price and the ceiling.
_FURTHEST = 10.0
# Above the ceiling, they cover this many times the distance that the price tends to fall.
_FALLS_ABOVE = 5.0
# They are evenly spaced over one order cycle's spread of the price, plus this. Much closer
# nodes would need closer stock levels too, or the derivatives of s become a sawtooth.
_NEAR = 0.2
# Where it pays to buy ahead, the policy is steep, and that width shrinks by this share.
_STEEP = 0.5
# How many nodes go to each place, against a weight of 1 for today's price.
_WEIGHT_AT_LONG_RUN = 1.2
_WEIGHT_AT_CEILING = 0.8
_WEIGHT_PER_DRIFT = 2.5  # added at the ceiling, for each unit of drift towards it
# A drift above this, in units of α, adds no more weight.
_MOST_DRIFT = 1.5
# With no volatility, the nodes still reach this far.
_LEAST_REACH = 0.1
# They are evenly spaced within at least this distance of the long-run price.
_LEAST_WIDTH = 0.02
# Costs weigh high prices more, which shifts what matters up by the variance, at most by this.
_MOST_SHIFT = 2
# Nodes for the long-run price thin out over this many standard deviations.
_LONG_RUN_DEVIATIONS = 6
# Nodes for the ceiling are evenly spaced over this share of its boundary layer.
_SHARE_OF_LAYER = 0.6
# They thin out over this distance.
_CEILING_REACH = 3
# The switch to `_STEEP` is smooth over the inverse of this, in log price.
_SHARPNESS = 10
# This is added to κ before dividing by it.
_LEAST_PULL = 1e-3
# The fine grid has this many cells for each unit of resolution, rounded to a multiple of four.
_CELLS = 2.75


def cell_count(resolution: int) -> int:
    """Return how many price cells the fine grid has. Half of them are below today's price."""
    return 4 * round(_CELLS * resolution / 4)


def price_offsets(
    theta: GeneralTheta, log_ceiling: Scalar, count: int, capped: bool = True
) -> Float[Array, " node"]:
    """Return `count` + 1 log prices relative to today's, clustered where the price will be.

    If buying is `capped` by the ceiling, prices far above that matter little.
    """
    price, today = theta.price, jnp.log(theta.price.y)
    ceiling, fall = log_ceiling - today, jnp.expm1(-theta.L - log_ceiling)
    centre = price.log_mean(today, _HORIZON) - today
    spread = jnp.sqrt(price.log_variance(_HORIZON))
    reach = _DEVIATIONS * spread + _LEAST_REACH
    low = jnp.maximum(jnp.minimum(centre, 0) - reach, jnp.minimum(ceiling, 0) - _FURTHEST)
    high = jnp.maximum(centre + jnp.minimum(spread**2, _MOST_SHIFT), 0) + reach
    high = jnp.minimum(high, jnp.maximum(-today, 0) + _FURTHEST)
    if capped:
        high = jnp.minimum(high, jnp.maximum(ceiling, 0) + _FALLS_ABOVE * fall + 1)

    s, S = guess_policy(theta, price.y)
    settles = price.kappa / (1 + price.kappa)
    too_cheap = (price.growth(today) - 1 - theta.q / price.y) / (price.kappa + _LEAST_PULL)
    near = jnp.sqrt(price.log_variance(S - s)) + _NEAR
    near *= 1 - _STEEP * settles * (1 + jnp.tanh(_SHARPNESS * too_cheap + 1)) / 2
    at_ceiling = _WEIGHT_AT_CEILING + _WEIGHT_PER_DRIFT * jnp.clip(
        price.growth(log_ceiling), 0, _MOST_DRIFT
    )
    position = counter(
        [
            Cluster(1.0, 0.0, jnp.minimum(near, reach / 2)),
            Cluster(
                _WEIGHT_AT_LONG_RUN * settles,
                centre,
                spread + _LEAST_WIDTH,
                _LONG_RUN_DEVIATIONS * spread + _LEAST_REACH,
            ),
            Cluster(
                at_ceiling,
                ceiling,
                _SHARE_OF_LAYER * (near + jnp.minimum(fall, 1)),
                _CEILING_REACH + near,
            ),
        ]
    )
    first, middle, last = position(jnp.stack([low, 0.0, high]))
    # Half the nodes lie on each side, and this map keeps their spacing smooth at 0.
    a, b, t = last - middle, middle - first, np.linspace(-1, 1, count + 1)
    wanted = middle + 2 * a * b * t / (a + b - t * (a - b))
    return jnp.where(
        np.arange(count + 1) == count // 2, 0.0, where_count_is(position, wanted, low, high)
    )
