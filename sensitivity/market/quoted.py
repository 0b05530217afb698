"""A forward curve as one buyer meets it: in their units, with their premium, from their price."""

import math
from typing import NamedTuple

import numpy as np

from sensitivity._common.figures import Labels, percent
from sensitivity.files.curves.reading import ForwardCurve
from spotinv_jax import Params

# A spot price may differ from the curve's near end by this share, or by this many standard
# deviations of the price's move until the first delivery.
_LEAST_GAP, _GAP_DEVIATIONS = 0.02, 0.5
_FLAT = 0.005  # a curve that moves less than this is flat


class Quoted(NamedTuple):
    """The contracts still to be delivered: their `names`, `maturities` and the buyer's `prices`."""

    names: np.ndarray
    maturities: np.ndarray
    prices: np.ndarray

    @classmethod
    def of(cls, curve: ForwardCurve, premium: float, year: float) -> "Quoted | None":
        """Return them in the unit of time that `year` is in, or None if there are none."""
        if (prices := curve.prices + premium).min() <= 0:
            raise ValueError(
                f"premium is {premium:g}, which leaves a forward price of {prices.min():g}."
            )
        later = curve.maturities > 0
        return (
            cls(curve.labels[later], curve.maturities[later] * year, prices[later])
            if later.any()
            else None
        )

    @property
    def forward(self) -> tuple[np.ndarray, np.ndarray]:
        """The curve as a `Calendar` takes it."""
        return self.maturities, self.prices


def unexplained_gap(curve: ForwardCurve, price: float, sigma: float) -> float:
    """Return how far `price` is above the curve's near end, or 0 if a market could explain that.

    The near end is anywhere from the first quote to where the first two point. `sigma` is yearly.
    """
    (first, *rest), times = curve.prices, curve.maturities
    ends = [first]
    if rest and times[1] > times[0]:
        ends.append(first * (first / rest[0]) ** min(times[0] / (times[1] - times[0]), 2))
    nearest = np.clip(price, min(ends), max(ends))
    allowed = max(_LEAST_GAP, _GAP_DEVIATIONS * sigma * math.sqrt(times[0]))
    return float(price - nearest) if abs(math.log(price / nearest)) > allowed else 0.0


def why(params: Params, quoted: Quoted, labels: Labels) -> str:
    """Say whether the curve rewards buying ahead or running lean, from today's price."""
    rise = quoted.prices / params.y_bar - 1
    carrying = (params.holding_cost / params.y_bar + params.alpha) * quoted.maturities

    def about(i: np.intp) -> str:
        change = f"{percent(abs(rise[i]), 2)} {'dearer' if rise[i] > 0 else 'cheaper'}"
        return (
            f"{quoted.names[i]}, {labels.duration(quoted.maturities[i])} away, is {change} than "
            "today"
        )

    best, lowest = (rise - carrying).argmax(), (rise / quoted.maturities).argmin()
    if rise[best] > carrying[best]:
        return (
            f"{about(best)}, and carrying stock until then costs {percent(carrying[best], 2)}. "
            "So it pays to buy ahead, at the cheapest time before then."
        )
    if rise[lowest] < -_FLAT:
        return f"{about(lowest)}. So it pays to run lean, and to buy later."
    if np.abs(rise).max() <= _FLAT:
        return "The curve is flat, so it gives no reason to buy ahead or to run lean."
    top = rise.argmax()
    return (
        f"{about(top)}, but carrying stock until then costs {percent(carrying[top], 2)}. So it "
        "does not pay to buy ahead."
    )
