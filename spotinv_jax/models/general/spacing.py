"""Placing points so that they cluster where they are wanted, and move smoothly with the item.

The points are evenly spaced in a sum of inverse hyperbolic sines, one for each cluster. See Tavella
and Randall, *Pricing Financial Instruments: The Finite Difference Method* (2000), chapter 5.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, Scalar

from spotinv_jax._numerics.special import arcsinh

Counter = Callable[[Array], Array]

_BISECTIONS = 24


class Cluster(NamedTuple):
    """Points that are even within `narrow` of `centre`, then spread out until `wide`."""

    weight: Scalar | float
    centre: Scalar | float
    narrow: Scalar
    wide: Scalar | float = np.inf


def counter(clusters: Sequence[Cluster]) -> Counter:
    """Return the rising function of position in which the points are evenly spaced."""
    weight, centre, narrow, wide = (jnp.stack(x)[:, None] for x in zip(*clusters, strict=True))
    return lambda x: jnp.sum(
        weight * (arcsinh((x - centre) / narrow) - arcsinh((x - centre) / wide)), axis=0
    )


def where_count_is(
    count: Counter, wanted: Float[Array, " point"], low: Scalar | float, high: Scalar | float
) -> Float[Array, " point"]:
    """Return the points between `low` and `high` at which `count` is `wanted`."""

    def halve(_: Int[Array, ""], ends: Float[Array, "end 2 point"]) -> Float[Array, "end 2 point"]:
        middle = (ends[0, 0] + ends[1, 0]) / 2
        excess = count(middle) - wanted
        replaced = (excess < 0) == np.array([True, False])[:, None, None]
        return jnp.where(replaced, jnp.stack([middle, excess]), ends)

    # Each end is a point, and how far the count there is above what is wanted, or 0 if unknown.
    zero = jnp.zeros(wanted.shape)
    ends = jnp.array([[low + zero, zero], [high + zero, zero]])
    (below, short), (above, over) = lax.fori_loop(0, _BISECTIONS, halve, ends)
    # One straight line keeps the points in order, however narrow a cluster is. More would not.
    return below + (above - below) * short / jnp.minimum(short - over, -1e-300)
