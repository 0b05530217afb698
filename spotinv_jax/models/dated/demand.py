"""A period's demand: the built-in lumps, or sizes and chances that a user lists."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Scalar

from spotinv_jax.models.dated.hermite import split
from spotinv_jax.models.dated.theta import DatedTheta
from spotinv_jax.processes.losses import losses


class Lumps(NamedTuple):
    """A Poisson count of lumps of exponential size, with this `mean` in all."""

    mean: Float[Array, " date"]
    lump: Scalar

    @property
    def variance(self) -> Float[Array, " date"]:
        """The variance on each date."""
        return 2 * self.lump * self.mean

    def shared(self, first: Float[Array, " date"], step: Scalar, count: int) -> Array:
        """Return the chances, by [date, size], of `count` sizes that rise from the `first`.

        Each demand is shared between its two nearest sizes, which keeps the mean: the local moment
        matching of Gerber (1982). Those chances are second differences of the loss function.
        """
        sizes = first[:, None] + step * np.arange(count)
        above = -jnp.diff(losses(sizes, self.mean[:, None], self.lump)[0][:, 0]) / step
        chances = -jnp.diff(above, prepend=1.0, append=0.0)
        # What lies beyond the last size is shared between the last two, by extrapolation.
        missing = (self.mean - jnp.sum(chances * sizes, axis=1))[:, None] / step
        return chances + missing * np.append(np.zeros(count - 2), [-1, 1])


class Listed(NamedTuple):
    """The `sizes` that demand may have on each date, and their `chances`."""

    sizes: Float[Array, "date size"]
    chances: Float[Array, "date size"]

    @property
    def mean(self) -> Float[Array, " date"]:
        """The mean on each date."""
        return jnp.sum(self.chances * self.sizes, axis=1)

    @property
    def variance(self) -> Float[Array, " date"]:
        """The variance on each date."""
        return jnp.sum(self.chances * (self.sizes - self.mean[:, None]) ** 2, axis=1)

    def shared(self, first: Float[Array, " date"], step: Scalar, count: int) -> Array:
        """Return what `Lumps.shared` does."""
        below, share = split((self.sizes - first[:, None]) / step, count)
        date, chances = np.arange(first.size)[:, None], jnp.zeros((first.size, count))
        chances = chances.at[date, below].add((1 - share) * self.chances)
        return chances.at[date, below + 1].add(share * self.chances)


def listed_by_user(theta: DatedTheta) -> Listed:
    """Return the user's demand on each date, just as it is given."""

    def on_date(mean: Scalar) -> Listed:
        assert theta.parts.demand
        return Listed(*(jnp.asarray(x, float) for x in theta.parts.demand(mean, theta.params)))

    return jax.vmap(on_date)(theta.used())


def period_demand(theta: DatedTheta) -> Lumps | Listed:
    """Return the distribution of the demand from each date to the next."""
    if theta.parts.demand is None:
        return Lumps(theta.used(), theta.lump)
    sizes, chances = listed_by_user(theta)
    return Listed(sizes, chances / chances.sum(axis=1, keepdims=True))
