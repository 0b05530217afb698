"""The two things that are random: the price and the demand.

With lumps of mean size m, demand over a time t has mean g t and variance 2 m g t. As
m → 0 it is steady, so one set of formulas serves both.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import i1e

from spotinv_jax._core.kernels import pointwise
from spotinv_jax._numerics.special import exprel
from spotinv_jax.params import Numeric, Params

# The price: dY/Y = [μ + κ ln(ŷ/Y)] dt + σ dW. With κ = 0 it is a geometric Brownian motion.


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


# The demand: lumps of exponential size that arrive as a Poisson process.

# The root of the demand, counted in lumps, has a density like exp(-u²) about its centre.
# This many units of u leave out less than 1e-15.
_WIDTH = 6.0
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(32)
# Added to the mean count of lumps, so that its square root has a slope at 0.
_COUNT_FLOOR = 1e-12
_SERIES_FROM = 1e4


@pointwise
def _scaled_bessel(z: Array) -> Array:
    """Return exp(-z) I₁(z). For large z, JAX's own derivative of it is rounding error."""
    large = z > _SERIES_FROM
    inverse = 1 / jnp.where(large, z, 1.0)
    series = jnp.sqrt(inverse / (2 * np.pi)) * (1 - inverse * (3 / 8 + 15 / 128 * inverse))
    return jnp.where(large, series, i1e(jnp.where(large, 1.0, z)))


class Demand(NamedTuple):
    """The process, in any units: the mean `rate` g, and the mean `lump` m."""

    rate: Numeric
    lump: Numeric

    @classmethod
    def of(cls, params: Params) -> "Demand":
        """Return an item's demand, in the user's units."""
        g = params.demand_rate
        # A lump of 1e-24 of the demand in a time 1/α is as good as none, and can be divided by.
        return cls(g, params.filled().demand_sd ** 2 / (2 * g) + 1e-24 * g / params.alpha)

    def spread(self, time: Array) -> Array:
        """Return the standard deviation of the demand over `time`."""
        return jnp.sqrt(2 * self.lump * self.rate * time)

    def least(self, time: Array, width: float) -> Array:
        """Return a level that the demand over `time` is under with a chance below exp(-width²)."""
        return jnp.maximum(jnp.sqrt(self.rate * time) - width * jnp.sqrt(self.lump), 0) ** 2

    def fill_rate(self, s: Array, S: Array, lead_time: Array) -> Array:
        """Return the share of demand that (s, S) meets from the shelf, in the long run."""
        late = self.shortfall(s, lead_time, extra_lump=True) - self.shortfall(S, lead_time)
        return jnp.clip(1 - late / (S - s + self.lump), 0, 1)

    def shortfall(self, stock: Array, time: Array, extra_lump: bool = False) -> Array:
        """Return E max(D - stock, 0), where D is the demand over `time`, and maybe a lump more.

        With r² = g t / m, the root w = √(D/m) has the density 2r I₁(2rw) exp(-w² - r²),
        besides a mass exp(-r²) at 0.
        """
        m = self.lump
        mean = self.rate * time
        stock, m, mean = (x[..., None] for x in jnp.broadcast_arrays(stock, m, mean))
        r = jnp.sqrt(mean / m + _COUNT_FLOOR)
        on_hand = jnp.where(stock > 0, stock, m)
        # Everything is written in u = w - r, since r is huge where lumps are small.
        runs_out = (on_hand - mean - m * _COUNT_FLOOR) / (jnp.sqrt(m * on_hand) + m * r)
        split = jnp.clip(runs_out, -_WIDTH, _WIDTH)

        def integral(low: Array, high: Array | float, below: bool) -> Array:
            u = low + (high - low) * (_POINTS + 1) / 2
            excess = mean - stock + m * u * (2 * r + u)
            value = m * jnp.exp(jnp.minimum(excess, 0) / m) if below else excess + m * extra_lump
            density = 2 * r * _scaled_bessel(2 * r * (r + u)) * jnp.exp(-u * u)
            return jnp.sum(value * density * _WEIGHTS * (high - low) / 2, axis=-1, keepdims=True)

        tail = integral(split, _WIDTH, below=False)
        if extra_lump:  # the further lump may cover what the others left
            tail += integral(jnp.maximum(-r, -_WIDTH), split, below=True)
            tail += m * jnp.exp(-r * r - on_hand / m)
        return jnp.where(stock > 0, tail, mean + m * extra_lump - stock)[..., 0]
