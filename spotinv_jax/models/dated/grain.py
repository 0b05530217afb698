"""The quantity that the lattice's step should divide, so that the stock stays on its levels."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Scalar

from spotinv_jax.fields import NO_LIMIT
from spotinv_jax.models.dated.demand import listed_by_user
from spotinv_jax.models.dated.parts import over_arrays
from spotinv_jax.models.dated.prices import expected_price
from spotinv_jax.models.dated.supply import ROUNDING
from spotinv_jax.models.dated.theta import DatedTheta

# A common divisor of some quantities is sought among these equal parts of their least difference.
_PARTS = np.arange(1.0, 101.0)
# The ratio of two steps on the ladder. None of them divides its scale.
_RUNG = 1.17
# A cost is tested for being linear in this many units on each side of zero, at these places.
_TESTED_UNITS = 400
_PLACES = np.array([0.25, 0.5, 0.75])


class Grain(NamedTuple):
    """What sets the step. The first two quantities may be 0, for none.

    Attributes
    ----------
    unit
        If the step divides this, the lattice is exact. All demands are whole multiples of it, and
        the user's costs are linear in between.
    otherwise
        The lot. With no lots and steady demand, a limit on orders or a divisor of the demands.
    scale
        A usual period's demand. If there is nothing to divide, the step is taken from a ladder of
        multiples of this. A small change to the item then seldom changes the lattice, so the
        results move smoothly.
    """

    unit: Scalar
    otherwise: Scalar
    scale: Scalar

    @classmethod
    def of(cls, theta: DatedTheta) -> "Grain":
        """Return the grain of a problem."""
        p, none = theta.params, jnp.zeros(())
        scale = p.demand_rate * theta.period
        if theta.parts.demand:
            return cls(_whole_unit(theta) if theta.parts.stock_cost else none, p.pack_size, scale)
        limit = jnp.where(p.max_order < 2 * theta.used().max(), p.max_order, p.min_order)
        steady = jnp.where(limit > 0, limit, _common_divisor(theta.used())) * (p.demand_sd == 0)
        return cls(none, jnp.where(p.pack_size > 0, p.pack_size, steady), scale)

    def step(self, least: Scalar) -> tuple[Scalar, Bool[Array, ""]]:
        """Return the finest step from `least` up, and whether it makes the lattice exact."""
        height = jnp.ceil(jnp.log(least / self.scale) / np.log(_RUNG) - 0.5) + 0.5
        rung = self.scale * _RUNG**height
        parts = jnp.floor(self.otherwise / least)
        divides = jnp.where(parts > 0, self.otherwise / jnp.maximum(parts, 1), rung)
        halvings = jnp.floor(jnp.log2(self.unit / least))  # halves have no rounding error
        exact = halvings >= 0
        halved = jnp.ldexp(self.unit, -jnp.maximum(halvings, 0).astype(int))
        return jnp.where(exact, halved, divides), exact


def _common_divisor(quantities: Float[Array, " quantity"]) -> Scalar:
    """Return the greatest quantity that divides them all, or 0 if it is too small to find."""
    gaps = jnp.diff(jnp.sort(jnp.abs(quantities)), prepend=0.0)
    parts = jnp.where(gaps > ROUNDING * gaps.max(), gaps, NO_LIMIT).min() / _PARTS
    counts = quantities / parts[:, None]
    divides = (jnp.abs(counts - jnp.round(counts)) < ROUNDING).all(axis=1)
    return jnp.where(divides & (gaps.max() > 0), parts, 0.0).max()


def _whole_unit(theta: DatedTheta) -> Scalar:
    """Return `Grain.unit`, or 0 if a field moves the sizes, since the levels would not follow."""
    p, price = theta.params, expected_price(theta)[0]
    every_field = jax.tree.map(lambda x: jnp.cos(x) + 2, p)  # a direction in which nothing cancels
    sizes, moved = jax.jvp(
        lambda p: listed_by_user(theta._replace(params=p)).sizes, (p,), (every_field,)
    )
    unit = _common_divisor(jnp.append(sizes, jnp.stack([p.stock, p.pack_size])))

    def is_linear(part: Callable, units: np.ndarray) -> Bool[Array, ""]:
        costs = over_arrays(part, p)(unit * (units[:, None] + _PLACES), price)
        return ~(jnp.abs(jnp.diff(costs, 2)) > ROUNDING * jnp.abs(costs[:, :1])).any()

    assert theta.parts.stock_cost
    linear = is_linear(theta.parts.stock_cost, np.arange(-_TESTED_UNITS, _TESTED_UNITS))
    linear &= is_linear(theta.parts.order_cost, np.arange(_TESTED_UNITS))
    return jnp.where(linear & ~moved.any(), unit, 0.0)
