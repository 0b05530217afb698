"""Placing points so that they cluster where they are wanted, and move smoothly with the item."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spotinv_jax._numerics.special import arcsinh

Counter = Callable[[Array], Array]

_BISECTIONS = 36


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

    def bisect(_: Array, ends: tuple[Array, ...]) -> tuple[Array, ...]:
        middle = (ends[0] + ends[1]) / 2
        short = count(middle) < wanted
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    ends = tuple(jnp.full(wanted.shape, x) for x in (low, high))
    below, above = lax.fori_loop(0, _BISECTIONS, bisect, ends)
    return (below + above) / 2
