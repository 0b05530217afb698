"""Placing points so that they cluster where they are wanted, and move smoothly with the item."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spotinv_jax._numerics.special import arcsinh

Counter = Callable[[Array], Array]

# Halving brings the ends so close that the count is all but straight between them.
_BISECTIONS, _SECANTS = 13, 2


class Cluster(NamedTuple):
    """Points that are even within `narrow` of `centre`, then spread out until `wide`."""

    weight: Array | float
    centre: Array | float
    narrow: Array
    wide: Array | float = np.inf


def counter(clusters: Sequence[Cluster]) -> Counter:
    """Return the rising function of position in which the points are evenly spaced."""
    weight, centre, narrow, wide = (jnp.stack(x)[:, None] for x in zip(*clusters, strict=True))
    return lambda x: jnp.sum(
        weight * (arcsinh((x - centre) / narrow) - arcsinh((x - centre) / wide)), axis=0
    )


def where_count_is(count: Counter, wanted: Array, low: Array | float, high: Array | float) -> Array:
    """Return the points between `low` and `high` at which `count` is `wanted`."""

    def between(ends: Array, halve: Array | bool) -> Array:
        (below, short), (above, over) = ends
        share = jnp.where(halve, 0.5, short / jnp.minimum(short - over, -1e-300))
        return below + share * (above - below)

    def narrow(step: Array, ends: Array) -> Array:
        point = between(ends, step < _BISECTIONS)
        excess = count(point) - wanted
        replaced = (excess < 0) == np.array([True, False])[:, None, None]
        return jnp.where(replaced, jnp.stack([point, excess]), ends)

    # Each end is a point, and how far the count there is above what is wanted, or 0 if unknown.
    zero = jnp.zeros(wanted.shape)
    ends = jnp.array([[low + zero, zero], [high + zero, zero]])
    return between(lax.fori_loop(0, _BISECTIONS + _SECANTS, narrow, ends), False)
