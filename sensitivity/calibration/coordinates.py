"""The coordinates in which the optimiser moves, and the region that it may not leave.

A step of 1 is a large change in any parameter: a factor of e for a positive one, and α
for the drift. Bounds are kept by projection, not by a squashing function, so that a fit
can start on a bound and end on one.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from spotinv_jax.extend import Problem
from spotinv_jax.fields import field_names

Bounds = Mapping[str, tuple[float | None, float | None]]
ByField = Float[np.ndarray, " fitted"]
Mask = Bool[np.ndarray, " fitted"]

# No parameter moves further than this from its start: a factor of about 1e13.
_MAX_DISTANCE = 30.0
# As a share of its start. Lower, with μ held apart from it, α's gradients are rounding error.
_LOWEST_DISCOUNT = 1e-4
_ON_BOUND = 1e-9


class Coordinates(NamedTuple):
    """The map from coordinates u, which are 0 at the start, to the fitted fields.

    A linear field is start + size·u. Any other is start + size·expm1(u), which is a
    logarithm when size = start. A standard deviation is read as its square, in which
    results have a slope at 0.

    Attributes
    ----------
    mu, alpha
        Masks of these two among the fitted fields, if μ ≤ α ties them. Otherwise all False.
    """

    directions: Float[np.ndarray, "fitted entry"]
    start: ByField
    size: ByField
    linear: Mask
    squared: Mask
    lower: ByField
    upper: ByField
    mu: Mask
    alpha: Mask

    def fields(self, u: ByField) -> ByField:
        """Return the fields at `u`, before any bound is applied."""
        change = np.where(self.linear, u, np.expm1(u))
        moved = _square(self.start, self.squared) + self.size * change
        root = np.sqrt(np.maximum(moved, _ON_BOUND**2 * self.size))
        return np.where(u == 0, self.start, np.where(self.squared, root, moved))

    def project(self, u: ByField) -> tuple[ByField, ByField]:
        """Return the nearest allowed coordinates, and the fields there."""
        wanted = self.fields(u)
        fields = np.clip(wanted, self.lower, self.upper)
        fields = np.where(self.mu, np.minimum(fields, np.sum(self.alpha * fields)), fields)
        change = (_square(fields, self.squared) - _square(self.start, self.squared)) / self.size
        nearest = np.where(self.linear, change, np.log1p(change))
        return np.where(fields == wanted, u, nearest), fields

    def rates(self, u: ByField, fields: ByField) -> ByField:
        """Return the derivative of each field in its coordinate."""
        rate = self.size * np.exp(np.where(self.linear, 0.0, u))
        return rate / np.where(self.squared, 2 * fields, 1.0)

    def active_bounds(self, u: ByField, fields: ByField) -> Float[np.ndarray, "bound fitted"]:
        """Return the outward normal of each bound that `u` lies on."""
        rates, unit = self.rates(u, fields), np.eye(len(u))
        normals = [*unit[self.upper - fields <= _ON_BOUND * rates]]
        normals += [*-unit[fields - self.lower <= _ON_BOUND * rates]]
        tie = 1.0 * self.mu - self.alpha
        if tie.any() and tie @ fields >= -_ON_BOUND * (self.mu @ rates):
            normals.append(tie * rates / np.linalg.norm(tie * rates))
        return np.reshape(normals, (-1, len(u)))


def _square(fields: ByField, squared: Mask) -> ByField:
    return fields * np.where(squared, fields, 1.0)


def _user_bounds(name: str, start: float, bounds: Bounds) -> tuple[float, float]:
    try:
        low, high = bounds.get(name, (None, None))
        low, high = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise ValueError(f"The bounds of {name} must be a pair (low, high).") from None
    if not low <= start <= high:
        raise ValueError(f"{name} starts at {start:g}, outside its bounds ({low:g}, {high:g}).")
    return low, high


def choose(rows: Problem, fit: Sequence[str], bounds: Bounds, first: Problem) -> Coordinates:
    """Set up coordinates around the `first` item, inside `bounds` and the domain of all `rows`."""
    if unfitted := [name for name in field_names(bounds, rows.engine.fields) if name not in fit]:
        raise ValueError(f"{unfitted[0]} has bounds, but is not being fitted.")
    names, directions = np.array(fit), rows.directions(fit)
    fields = [rows.engine.fields[name] for name in fit]
    signed = np.array([field.sign == "any" for field in fields])
    squared = np.array([field.rate == 0.5 for field in fields])  # a standard deviation
    # Policies mostly reveal α - μ. If both are linear, the valley along it is straight.
    linear = signed | ((names == "alpha") & ("mu" in fit))
    start, size = (
        np.array([getattr(x, name) for name in fit]) for x in (first.params, first.typical())
    )
    size = _square(size, squared)

    # σ stops just short of 0, where its square root would have no slope.
    floor = np.where(squared, 1e3 * _ON_BOUND * np.sqrt(size), np.exp(-_MAX_DISTANCE) * start)
    floor = np.where(linear, _LOWEST_DISCOUNT * start, floor)
    reach = np.exp(_MAX_DISTANCE) * size
    low, high = np.array([_user_bounds(*pair, bounds) for pair in zip(fit, start, strict=True)]).T
    least, most = np.array([field.bounds for field in fields]).T
    lower = np.max([low, least, np.where(signed, -reach, floor)], axis=0)
    upper = np.min([high, most, reach], axis=0)

    mu, alpha = rows.params.mu, rows.params.alpha
    capped = not rows.replace(mu=2 * alpha).allows().all()
    is_mu, is_alpha = ((names == name) & capped for name in ("mu", "alpha"))
    tied = is_mu.any() and is_alpha.any()
    lower[is_alpha] = np.maximum(lower[is_alpha], lower[is_mu] if tied else mu.max())
    if not tied:
        upper[is_mu] = np.minimum(upper[is_mu], alpha.min())
    return Coordinates(
        directions, start, size, linear, squared, lower, upper, is_mu & tied, is_alpha & tied
    )
