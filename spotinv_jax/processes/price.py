"""The price: dY/Y = [μ + κ ln(ŷ/Y)] dt + σ dW. With κ = 0 it is a geometric Brownian motion."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spotinv_jax._numerics.special import exprel
from spotinv_jax.params import Numeric, Params


class Price(NamedTuple):
    """The process, in any units. `y` is today's price."""

    y: Numeric
    mu: Numeric
    variance: Numeric
    kappa: Numeric
    y_hat: Numeric

    @classmethod
    def of(cls, params: Params) -> "Price":
        """Return an item's price process, in the user's units."""
        p = params.filled()
        return cls(p.y_bar, p.mu, p.sigma**2, p.reversion_rate, p.long_run_price)

    def growth(self, log_price: Numeric) -> Array:
        """Return the rate at which the price is expected to grow, from `log_price`."""
        return self.mu + self.kappa * (jnp.log(self.y_hat) - log_price)

    def log_mean(self, log_price: Numeric, time: Numeric) -> Array:
        """Return the mean of ln Y, `time` after it was `log_price`."""
        slope = self.growth(log_price) - self.variance / 2
        return log_price + slope * time * exprel(-self.kappa * time)

    def log_variance(self, time: Numeric) -> Array:
        """Return the variance of ln Y after `time`. Its distribution is normal."""
        return self.variance * time * exprel(-2 * self.kappa * time)

    def log_expected(self, time: Numeric) -> Array:
        """Return ln E[Y] at `time` from today: the forward curve."""
        return self.log_mean(jnp.log(self.y), time) + self.log_variance(time) / 2
