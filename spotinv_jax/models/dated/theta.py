"""An item on a calendar, and what it implies for each date. Units are the user's."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Scalar

from spotinv_jax.models.dated.parts import BUILT_IN, Parts, over_arrays
from spotinv_jax.params import Numeric, Params
from spotinv_jax.processes.price import Price
from spotinv_jax.processes.profiles import Curve, Seasons

ROUNDING = 1e-9
"""A count of lots or levels within this of a whole number is that number."""


class Terms(NamedTuple):
    """The `least` and the `most` that an order can be, both in whole lots, and the `lot`, or 0."""

    least: Float[Numeric, "*row"]
    most: Float[Numeric, "*row"]
    lot: Float[Numeric, "*row"]

    @classmethod
    def of(cls, params: Params) -> "Terms":
        """Return the terms of an item that has all its fields. NumPy values stay so."""
        xp = (params.min_order + params.pack_size + params.max_order).__array_namespace__()
        packed = params.pack_size > 0
        lot = xp.where(packed, params.pack_size, 1.0)
        fewest = xp.maximum(xp.ceil(params.min_order / lot - ROUNDING), 1)
        most = xp.floor(params.max_order / lot + ROUNDING)
        return cls(
            xp.where(packed, fewest * lot, params.min_order),
            xp.where(packed, most * lot, params.max_order),
            params.pack_size,
        )

    def nearest(
        self, wanted: Float[Numeric, "*row"], room: Float[Numeric, "*row"]
    ) -> Float[Numeric, "*row"]:
        """Return the allowed order that is nearest to the one `wanted`, or 0 if none has `room`."""
        xp = (wanted + room + self.lot).__array_namespace__()
        most, lot = (
            xp.where(room < self.most, room, self.most),
            xp.where(self.lot > 0, self.lot, 1.0),
        )
        size = xp.where(wanted < self.least, self.least, xp.where(wanted > most, most, wanted))
        lots = xp.minimum(xp.round(size / lot), xp.floor(most / lot + ROUNDING))
        fits = self.least <= most + ROUNDING * abs(most)
        return xp.where(fits, xp.where(self.lot > 0, lots * lot, size), 0.0)


def _not_negative(length: Float[Array, "*span"]) -> Float[Array, "*span"]:
    """Remove the rounding error that takes a span with no demand below 0, and keep its slopes."""
    return length - lax.stop_gradient(jnp.minimum(length, 0))


class DatedTheta(NamedTuple):
    """The item, its calendar, and the parts of its problem.

    The `curve` counts only if it is `quoted`, which is 1 or 0. `store` is the item's capacity, or
    the one that is assumed if it has none.
    """

    params: Params
    times: Float[Array, " date+1"]
    quoted: Scalar
    curve: Curve
    seasons: Seasons
    store: Scalar
    parts: Parts

    @property
    def period(self) -> Scalar:
        """Δ. The `times` are the dates, and then the horizon."""
        return self.times[1]

    @property
    def lump(self) -> Scalar:
        """The mean size of a built-in lump. It is never quite 0, so that it can be divided by."""
        p = self.params
        return p.demand_sd**2 / (2 * p.demand_rate) + 1e-24 * p.demand_rate * self.period

    def forward(self) -> Float[Array, " date+1"]:
        """Return the expected price F at each of the `times`."""
        quoted = self.curve.log_expected(self.params.y_bar, self.times)
        own = Price.of(self.params).log_expected(self.times)
        return jnp.exp(jnp.where(self.quoted > 0, quoted, own))

    def demand(
        self, start: Float[Numeric, "*#span"], length: Float[Numeric, "*#span"]
    ) -> Float[Array, "*#span"]:
        """Return the mean of D(start, length)."""
        first, last = self.seasons.elapsed(jnp.stack(jnp.broadcast_arrays(start, start + length)))
        return self.params.demand_rate * _not_negative(last - first)

    def used(self) -> Float[Array, " date"]:
        """Return the mean demand from each date to the next."""
        return self.params.demand_rate * _not_negative(jnp.diff(self.seasons.elapsed(self.times)))

    def full(self) -> Float[Array, " date"]:
        """Return the highest position after an order on each date."""
        return self.store + self.demand(self.times[:-1], self.params.lead_time)

    def order_cost(
        self, quantity: Float[Array, "*#state"], price: Float[Array, "*#state"]
    ) -> Float[Array, "*state"]:
        """Return the cost of orders above zero."""
        if self.parts.order_cost is not BUILT_IN.order_cost:
            quantity = self.without_rounding(quantity)
        return over_arrays(self.parts.order_cost, self.params)(quantity, price)

    def without_rounding(self, quantity: Float[Array, "*state"]) -> Float[Array, "*state"]:
        """Put a quantity back on whole lots or on a jump, if it misses by a rounding error."""
        lot = self.params.pack_size
        for exact in (lot * jnp.round(quantity / jnp.where(lot > 0, lot, 1.0)), *self.jumps()):
            miss = lax.stop_gradient(exact - quantity)
            quantity += jnp.where(jnp.abs(miss) < ROUNDING * exact, miss, 0.0)
        return quantity

    def jumps(self) -> Float[Array, " jump"]:
        """Return the sizes at which the cost of an order jumps."""
        sizes = self.parts.jumps(self.params) if self.parts.jumps else ()
        return jnp.asarray(sizes, float).ravel()
