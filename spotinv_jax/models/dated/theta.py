"""An item on a calendar, and what it implies for each date. Units are the user's."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Scalar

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
        most, lot = xp.minimum(self.most, room), xp.where(self.lot > 0, self.lot, 1.0)
        size = xp.maximum(xp.minimum(wanted, most), self.least)
        lots = xp.minimum(xp.round(size / lot), xp.floor(most / lot + ROUNDING))
        fits = self.least <= most + ROUNDING * abs(most)
        return xp.where(fits, xp.where(self.lot > 0, lots * lot, size), 0.0)


class DatedTheta(NamedTuple):
    """The item and its calendar. The `curve` counts only if it is `quoted`, which is 1 or 0."""

    params: Params
    times: Float[Array, " date+1"]
    quoted: Scalar
    curve: Curve
    seasons: Seasons

    @property
    def period(self) -> Scalar:
        """Δ. The `times` are the dates, and then the horizon."""
        return self.times[1]

    def forward(self) -> Float[Array, " date+1"]:
        """Return the expected price F at each of the `times`."""
        quoted = self.curve.log_expected(self.params.y_bar, self.times)
        own = Price.of(self.params).log_expected(self.times)
        return jnp.exp(jnp.where(self.quoted > 0, quoted, own))

    def demand(
        self, start: Float[Numeric, "*#span"], length: Float[Numeric, "*#span"]
    ) -> Float[Array, "*#span"]:
        """Return the mean of D(start, length)."""
        elapsed = self.seasons.elapsed
        return self.params.demand_rate * (elapsed(start + length) - elapsed(start))

    def used(self) -> Float[Array, " date"]:
        """Return the mean demand from each date to the next."""
        return self.demand(self.times[:-1], self.period)

    def full(self) -> Float[Array, " date"]:
        """Return the highest position after an order on each date."""
        return self.params.capacity + self.demand(self.times[:-1], self.params.lead_time)
