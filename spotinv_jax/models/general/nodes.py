"""Where the price nodes lie.

The constants only shape the grid: they were chosen to make the error against a much finer
solve small, over random items. Distances are in log price.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from spotinv_jax.models.general.guess import guess_policy
from spotinv_jax.models.general.spacing import Crowd, counter, where_count_is
from spotinv_jax.units import GeneralItem

# The nodes cover this many standard deviations of the price after this time, within a limit.
_DEVIATIONS, _HORIZON, _FURTHEST = 4.3, 6.0, 10.0
# Above the ceiling, they cover this many times the distance that the price tends to fall.
_FALLS_ABOVE = 5.0
# They are evenly spaced over one order cycle's spread of the price, plus this. Much closer
# nodes would need closer stock levels too, or the derivatives of s become a sawtooth.
_NEAR = 0.2
# Where it pays to buy ahead, the policy is steep, and that width shrinks by this share.
_STEEP = 0.5
# Weights, against 1 for today's price: the long-run price, the ceiling, and the ceiling
# again for each unit of drift towards it.
_AT_LONG_RUN, _AT_CEILING, _PER_DRIFT = 1.2, 0.8, 2.5


def cell_count(resolution: int) -> int:
    """Return how many price cells the fine grid has. Half of them are below today's price."""
    return 4 * round(11 * resolution / 16)


def price_offsets(item: GeneralItem, log_ceiling: Array, count: int, capped: bool = True) -> Array:
    """Return `count` + 1 log prices relative to today's, crowded where the price will be.

    If buying is `capped` by the ceiling, prices far above that matter little.
    """
    price, today = item.price, jnp.log(item.price.y)
    ceiling, fall = log_ceiling - today, jnp.expm1(-item.L - log_ceiling)
    centre = price.log_mean(today, _HORIZON) - today
    spread = jnp.sqrt(price.log_variance(_HORIZON))
    reach = _DEVIATIONS * spread + 0.1
    low = jnp.maximum(jnp.minimum(centre, 0) - reach, jnp.minimum(ceiling, 0) - _FURTHEST)
    high = jnp.maximum(centre + jnp.minimum(spread**2, 2), 0) + reach
    high = jnp.minimum(high, jnp.maximum(-today, 0) + _FURTHEST)
    if capped:
        high = jnp.minimum(high, jnp.maximum(ceiling, 0) + _FALLS_ABOVE * fall + 1)

    s, S = guess_policy(item, price.y)
    settles = price.kappa / (1 + price.kappa)
    too_cheap = (price.growth(today) - 1 - item.q / price.y) / (price.kappa + 1e-3)
    near = jnp.sqrt(price.log_variance(S - s)) + _NEAR
    near *= 1 - _STEEP * settles * (1 + jnp.tanh(10 * too_cheap + 1)) / 2
    at_ceiling = _AT_CEILING + _PER_DRIFT * jnp.clip(price.growth(log_ceiling), 0, 1.5)
    position = counter(
        [
            Crowd(1.0, 0.0, jnp.minimum(near, reach / 2)),
            Crowd(_AT_LONG_RUN * settles, centre, spread + 0.02, 6 * spread + 0.1),
            Crowd(at_ceiling, ceiling, 0.6 * (near + jnp.minimum(fall, 1)), 3 + near),
        ]
    )
    first, middle, last = position(jnp.stack([low, 0.0, high]))
    # Half the nodes lie on each side, and this map keeps their spacing smooth at 0.
    a, b, t = last - middle, middle - first, np.linspace(-1, 1, count + 1)
    wanted = middle + 2 * a * b * t / (a + b - t * (a - b))
    return jnp.where(
        np.arange(count + 1) == count // 2, 0.0, where_count_is(position, wanted, low, high)
    )
