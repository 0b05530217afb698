"""What a calibration minimises: the misfit to the targets, in coordinates that have no units."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from sensitivity._common.constants import REVERSION
from spotinv_jax import Params
from spotinv_jax.extend import (
    HALF_A_REVERSION,
    Engine,
    Numeric,
    Problem,
    as_float64,
    in_float64,
    pose,
    solve_many,
)
from spotinv_jax.fields import OUTPUTS, field_names, fields_of, suggest

# The coordinates in which the optimiser moves, and the region that it may not leave.
#
# A step of 1 is a large change in any parameter: a factor of e for a positive one, and α for the
# drift. Bounds are kept by projection, not by a squashing function, so that a fit can start on a
# bound and end on one.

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
    lower, upper
        The limits of the search. They keep a little way inside the `domain`.
    domain
        The least and the greatest value that the model and the user's bounds allow.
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
    domain: Float[np.ndarray, "2 fitted"]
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

    @np.errstate(over="ignore")  # an interval may have no end
    def interval(self, u: ByField, reach: ByField) -> Float[np.ndarray, "2 fitted"]:
        """Return the fields at `reach` on each side of `u`, as far as the domain goes."""
        ends = np.array([self.fields(u - reach), self.fields(u + reach)])
        ends = np.where(ends <= self.lower, -np.inf, ends)
        return np.clip(ends, *self.domain)

    def rates(self, u: ByField, fields: ByField) -> ByField:
        """Return the derivative of each field in its coordinate."""
        rate = self.size * np.exp(np.where(self.linear, 0.0, u))
        return rate / np.where(self.squared, 2 * fields, 1.0)

    def active_bounds(self, u: ByField, fields: ByField) -> Float[np.ndarray, "bound fitted"]:
        """Return the outward normal of each bound that `u` lies on."""
        rates = self.rates(u, fields)
        unit = np.eye(len(u))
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
        low = -np.inf if low is None else float(low)
        high = np.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise ValueError(f"The bounds of {name} must be a pair (low, high).") from None
    if not low <= start <= high:
        raise ValueError(f"{name} starts at {start:g}, outside its bounds ({low:g}, {high:g}).")
    return low, high


def choose_coordinates(
    rows: Problem, fit: Sequence[str], bounds: Bounds, first: Problem
) -> Coordinates:
    """Set up coordinates around the `first` item, inside `bounds` and the domain of all `rows`."""
    unfitted = [name for name in field_names(bounds, rows.engine.fields) if name not in fit]
    if unfitted:
        raise ValueError(f"{unfitted[0]} has bounds, but is not being fitted.")
    names = np.array(fit)
    directions = rows.directions(fit)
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
    least = np.max([low, least, np.where(signed, -np.inf, 0.0)], axis=0)
    most = np.minimum(high, most)

    mu = rows.params.mu
    alpha = rows.params.alpha
    capped = not rows.replace(mu=2 * alpha).allows().all()
    is_mu, is_alpha = ((names == name) & capped for name in ("mu", "alpha"))
    tied = is_mu.any() and is_alpha.any()
    least[is_alpha] = np.maximum(least[is_alpha], least[is_mu] if tied else mu.max())
    if not tied:
        most[is_mu] = np.minimum(most[is_mu], alpha.min())
    return Coordinates(
        directions,
        start,
        size,
        linear,
        squared,
        lower=np.maximum(least, np.where(signed, -reach, floor)),
        upper=np.minimum(most, reach),
        domain=np.array([least, most]),
        mu=is_mu & tied,
        alpha=is_alpha & tied,
    )


# Checking targets, and scaling them so that units do not matter.


def column_names(fields: Iterable[str]) -> tuple[str, ...]:
    """Return the columns that a table of targets may have, for an item with these `fields`."""
    return (*OUTPUTS, *fields, "weight")


class Targets(NamedTuple):
    """Each row's vector by [row, field], and its targets by [row, output].

    An empty cell has weight 0 and a harmless value.
    """

    vectors: Numeric
    value: Numeric
    scale: Numeric
    weight: Numeric


def _column(name: str, values: Any) -> np.ndarray:
    cells = np.array(values, dtype=object, ndmin=1)
    if cells.ndim != 1:
        raise ValueError(f"The {name} column must be one number, or one for each row.")
    return np.array([np.nan if pd.isna(x) else as_float64(name, x) for x in cells], dtype=float)


def _columns(targets: Any, known: Sequence[str]) -> dict[str, np.ndarray]:
    if not isinstance(targets, Mapping | pd.DataFrame):
        raise ValueError('targets must be a DataFrame or a mapping, such as {"s": -1, "S": 4}.')
    for name in targets:
        if name not in known:
            raise ValueError(f"Unknown column {name!r} in the targets. {suggest(name, known)}")
    columns = {name: _column(name, targets[name]) for name in targets}
    lengths = {name: len(column) for name, column in columns.items() if len(column) != 1}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The targets' columns differ in length: {lengths}.")
    return dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True))


def _weights(weights: Any, shape: tuple[int, int]) -> np.ndarray:
    """Spread weights by row, or by output and row, over [row, output]."""
    by_output = (
        weights if isinstance(weights, Mapping | pd.DataFrame) else dict.fromkeys(OUTPUTS, weights)
    )
    spread = np.ones(shape)
    for name in by_output:
        if name not in OUTPUTS:
            raise ValueError(f"Unknown output {name!r} in the weights. {suggest(name, OUTPUTS)}")
        column = np.nan_to_num(_column("weight", by_output[name]), nan=1.0, posinf=np.inf)
        if len(column) not in (1, shape[0]) or not np.all((column >= 0) & (column < np.inf)):
            raise ValueError("Weights must be finite, 0 or greater, and one for each row.")
        spread[:, OUTPUTS.index(name)] = column
    return spread


def _check_row(row: int, problem: Problem, value: np.ndarray) -> None:
    s, S, quantity, _ = value
    fault = problem.violation()
    if np.any(np.isinf(value)):
        fault = "a target is infinite."
    elif s >= S:
        fault = f"s is {s:g} and S is {S:g}, but s must be below S."
    elif quantity <= 0:
        fault = f"order_quantity is {quantity:g}, but must be greater than 0."
    if fault:
        raise ValueError(f"In row {row + 1} of the targets, {fault}")


def prepare(
    params: Params, targets: Any, fit: Sequence[str], weights: Any, problem: Problem
) -> tuple[Targets, Problem]:
    """Check `targets`, and fill each row's item from `params`. Return too those items, posed."""
    fields = fields_of(type(params))
    columns = _columns(targets, column_names(fields))
    clash = [field for field in fit if field in columns]
    if clash:
        raise ValueError(f"{clash[0]} is both fitted and given in the targets. Drop one of them.")
    empty = np.full(max(map(len, columns.values()), default=0), np.nan)
    varied = {f: x for f, x in columns.items() if f in fields and not np.isnan(x).all()}
    defaults = {name: field.neutral or 0.0 for name, field in fields.items()} | params.given()
    filled = {name: np.where(np.isnan(x), defaults[name], x) for name, x in varied.items()}
    # The stock is always given, and makes the problem as long as the table.
    table = {"stock": np.full(empty.shape, params.stock)} | filled
    rows = pose(params.replace(**table), problem.model, problem.resolution).flat()
    if params.long_run_price is None and set(REVERSION) <= varied.keys():
        rate_gaps, price_gaps = (np.isnan(varied[name]) for name in REVERSION)
        if np.any(rate_gaps != price_gaps):
            raise ValueError(f"In the targets, {HALF_A_REVERSION}")

    value = np.column_stack([columns.get(output, empty) for output in OUTPUTS])
    for row, wanted in enumerate(value):
        _check_row(row, rows.take(row), wanted)
    weight = np.where(np.isnan(value), 0.0, _weights(weights, value.shape))
    weight *= _weights(columns.get("weight"), value.shape)
    if not np.any(weight):
        raise ValueError("There is nothing to fit to. Give at least one s, S or cost.")

    # Levels are measured against the row's order quantity, and cost against itself.
    # Where a row gives no such size, the next in line stands in.
    s, S, quantity, cost = np.abs(value.T)
    order = rows.replace(stock=0.0).typical().stock
    for size in (s, S, quantity, value[:, 1] - value[:, 0]):
        order = np.where(size > 0, size, order)
    cost = np.where(cost > 0, cost, rows.typical().fixed_cost)
    scale = np.column_stack([order, order, order, cost])
    weight /= weight[weight > 0].mean()
    return Targets(rows.vectors(), np.nan_to_num(value), scale, weight), rows


# The misfit to the targets and its Jacobian, at one point of the coordinates.

ByTarget = Float[np.ndarray, "row output"]
Jacobian = Float[np.ndarray, "row output fitted"]

NO_ANSWER = 50.0
"""The residual of a target for which the model has no value. No real one is as large."""


class Point(NamedTuple):
    """The fit at one point.

    A residual is asinh((fitted - target) / scale), times the root of its weight. That is
    the plain relative misfit when small, and it tames s as it runs off near the ceiling.
    """

    u: ByField
    fields: ByField
    fitted: ByTarget
    residual: ByTarget
    residual_error: ByTarget
    jacobian: Jacobian
    jacobian_error: Jacobian

    @property
    def loss(self) -> float:
        """Half the sum of squared residuals."""
        return float((self.residual**2).sum() / 2)

    @property
    def gradient(self) -> ByField:
        """The gradient of the loss in the coordinates."""
        return np.einsum("ro,rok->k", self.residual, self.jacobian)


class Objective(NamedTuple):
    """All that defines a fit."""

    targets: Targets
    coordinates: Coordinates
    engine: Engine
    resolution: int

    # A row without an answer is NaN, and `where` also evaluates the branch that it does not take.
    @np.errstate(all="ignore")
    def at(self, u: ByField) -> Point:
        """Solve every row of the targets at the nearest allowed point to `u`."""
        targets = self.targets
        coordinates = self.coordinates
        u, fields = coordinates.project(u)
        chosen = coordinates.directions
        vectors = np.where(chosen.any(axis=0), fields @ chosen, targets.vectors)
        directions = coordinates.rates(u, fields)[:, None] * chosen
        found = in_float64(solve_many)(vectors, directions, self.engine, self.resolution)

        misfit = (found.value - targets.value) / targets.scale
        answered = np.isfinite(misfit) & np.isfinite(found.jacobian).all(axis=-1)
        root_weight = np.sqrt(targets.weight)
        slope = root_weight / targets.scale / np.hypot(1, misfit)

        def chained(matrix: Jacobian) -> Jacobian:
            return np.where(answered[..., None], slope[..., None] * matrix, 0.0)

        return Point(
            u=u,
            fields=fields,
            fitted=found.value,
            residual=root_weight * np.where(answered, np.arcsinh(misfit), NO_ANSWER),
            residual_error=np.where(answered, slope * found.value_error, 0.0),
            jacobian=chained(found.jacobian),
            jacobian_error=chained(found.jacobian_error),
        )

    def unanswered(self, point: Point) -> int:
        """Count the targets for which the model has no value at `point`."""
        return int(np.sum(np.isnan(point.fitted) & (self.targets.weight > 0)))
