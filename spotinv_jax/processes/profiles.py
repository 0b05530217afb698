"""What is known in advance of the price and the demand: a forward curve, and seasons."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Curve(NamedTuple):
    """Expected prices: linear in the logarithm from today's through these, then flat."""

    maturities: Array
    prices: Array

    def log_expected(self, today: Array, time: Array) -> Array:
        """Return ln F at each `time`, given `today`'s price."""
        lengths = jnp.diff(self.maturities, prepend=0.0)
        passed = jnp.clip(1 + (time[..., None] - self.maturities) / lengths, 0, 1)
        return jnp.log(today) + passed @ jnp.diff(jnp.log(jnp.append(today, self.prices)))


class Seasons(NamedTuple):
    """Demand runs at ``factors[i]`` times its rate from ``starts[i]`` on, and at first at 1."""

    starts: Array
    factors: Array

    def elapsed(self, time: Array) -> Array:
        """Return how long demand at its own rate would take to equal that up to each `time`."""
        since = time[..., None] - jnp.where(self.starts > 0, self.starts, 0.0)
        return time + jnp.where(since >= 0, since, 0.0) @ jnp.diff(self.factors, prepend=1.0)
