"""The model that `emulate` returns: a Chebyshev series in pure JAX."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Scalar

from sensitivity.studies.polynomial import basis
from spotinv_jax import Params, Status
from spotinv_jax._core.display import Displayed, Section
from spotinv_jax.extend import (
    Constraint,
    Engine,
    Evaluation,
    Model,
    Numeric,
    Search,
    Values,
    get_model,
    motion,
    pose,
    refuse_others,
)

_ROWS_PER_BLOCK = 250
# A value within this share of a range's width, or of a fixed field, is taken to be in it.
_SLACK = 1e-9
# A point is served if the nearest miss is this many times as far as the nearest good fit.
_NEARER = 3.0


class Axis(NamedTuple):
    """A range, and its standard variable ξ from -1 to 1. A positive field is taken `in_logs`."""

    low: float
    high: float
    in_logs: bool

    def _ends(self) -> tuple[float, float]:
        return (np.log(self.low), np.log(self.high)) if self.in_logs else (self.low, self.high)

    def value(self, u: np.ndarray) -> np.ndarray:
        """Return the field at the quantiles `u`, for which ξ = -cos πu."""
        found = np.interp(-np.cos(np.pi * u), [-1, 1], self._ends())
        return np.clip(np.exp(found), self.low, self.high) if self.in_logs else found

    def slope(self, u: np.ndarray) -> np.ndarray:
        """Return the derivative of the field in ξ."""
        return np.diff(self._ends()) / 2 * (self.value(u) if self.in_logs else np.ones_like(u))

    def standard(self, value: Scalar) -> Scalar:
        """Return ξ at a value of the field."""
        low, high = self._ends()
        return (2 * (jnp.log(value) if self.in_logs else value) - low - high) / (high - low)

    def polynomials(self, u: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Return Chebyshev's polynomials and their derivatives in ξ, as [point, degree]."""
        family = np.polynomial.chebyshev
        values = family.chebvander(-np.cos(np.pi * u), max(degree, 1))
        return values, values[:, :-1] @ family.chebder(np.eye(values.shape[1]))


class Series(NamedTuple):
    """The terms of s over the order, of the order's logarithm, and of the cost.

    The last is the cost's logarithm, or else its ratio to a `cost_scale`.
    """

    powers: Float[np.ndarray, "term axis"]
    coefficients: Float[np.ndarray, "term 3"]
    cost_scale: float | None

    def outputs(self, sums: Float[Numeric, "3 ..."], xp: Any) -> list[Numeric]:
        """Return s, S, the order and the cost."""
        order = xp.exp(sums[1])
        cost = xp.exp(sums[2]) if self.cost_scale is None else sums[2] * self.cost_scale
        return [sums[0] * order, (sums[0] + 1) * order, order, cost]

    def at(self, standard: Sequence[Scalar]) -> list[Scalar]:
        """Return the outputs at one point.

        Each term is a product of one in the first axes and one in the rest. There are few of
        either, so the sum is taken as a product with a small matrix, which is faster.
        """
        half = len(standard) // 2
        (left, rows), (right, columns) = (
            np.unique(x, axis=0, return_inverse=True) for x in np.hsplit(self.powers, [half])
        )
        matrix = np.zeros((len(left), len(right), 3))
        matrix[rows.ravel(), columns.ravel()] = self.coefficients
        by_right = jnp.tensordot(_products(standard[:half], left), matrix, 1)
        return self.outputs(jnp.sum(_products(standard[half:], right)[:, None] * by_right, 0), jnp)

    def with_slopes(self, axes: Sequence[Axis], u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the outputs at the quantiles `u`, and by a complex step their slopes in ξ."""
        sums, *slopes = ((x @ self.coefficients).T for x in basis(axes, u, self.powers, True))
        moved = np.array([self.outputs(sums + 1e-30j * slope, np) for slope in slopes])
        return moved[0].real.T, moved.imag.T / 1e-30


def _products(
    standard: Sequence[Scalar], powers: Float[np.ndarray, "term axis"]
) -> Float[Numeric, " term"]:
    """Return the products of Chebyshev's polynomials of those degrees, at one point."""
    terms = jnp.ones(len(powers))
    for x, degrees in zip(standard, powers.T, strict=True):
        table = [jnp.ones_like(x), x]
        while len(table) <= degrees.max():
            table.append(2 * x * table[-1] - table[-2])
        terms *= jnp.stack(table) @ np.eye(len(table))[:, degrees]
    return terms


class Checks(NamedTuple):
    """Points, in the standard variables, at which a fit met its tolerance, and missed it."""

    met: Float[np.ndarray, "point axis"]
    missed: Float[np.ndarray, "miss axis"]

    def vouch_for(self, point: Float[Array, " axis"]) -> Bool[Array, ""]:
        """Say whether the fit was found good far nearer to a point than it was found wanting."""
        to_met, to_missed = (
            jnp.min(jnp.linalg.norm(points - point, axis=1), initial=np.inf) for points in self
        )
        return _NEARER * to_met < to_missed


@jax.custom_jvp
def _unknown_slope(x: Scalar) -> Scalar:
    """Return zero, with no derivative in x, and without spoiling those in anything else."""
    return jnp.zeros_like(x)


_unknown_slope.defjvps(lambda dx, *_: jnp.where(dx == 0, 0.0, np.nan))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Emulator(Displayed, Model):
    """A polynomial that goes wherever a model's name does.

    An item outside its ranges, or with another value in a fixed field, is `INVALID`. Derivatives in
    a fixed field are NaN. An item near where the fit missed its tolerance is `NOT_CONVERGED`.

    Attributes
    ----------
    error
        By output, the largest error on the solves that were not in its fit: for the cost as a share
        of itself, and otherwise of the order. It comes on top of the error of the model itself.
    solves, notes
        How many solves it took, and what to beware of.
    params, source, axes
        The item in the middle of the ranges, the model, and each range's ``low`` and ``high``.
    series, slope_error, has_ceiling
        The polynomial, the errors of its slopes, and whether its ranges reach the price ceiling.
    checks
        Where it met its tolerance and where it did not, or None if it did everywhere.
    """

    params: Params
    source: str | Model
    axes: dict[str, Axis]
    series: Series
    error: dict[str, float]
    slope_error: Float[np.ndarray, "output axis"]
    has_ceiling: bool
    solves: int
    notes: tuple[str, ...]
    checks: Checks | None = None

    name = "emulator"
    summary = "a polynomial that was fitted to another model's solves."

    def engine_for(self, params: Params) -> Engine:
        """Return its one engine, and refuse a field that the emulated item did not have."""
        refuse_others(params, self._engine.fields, "The emulator")
        return self._engine

    @functools.cached_property
    def _engine(self) -> Engine:
        source = pose(self.params, self.source)
        given = self.params.given()
        fixed = {name: float(x) for name, x in given.items() if name not in self.axes}

        def standard_of(params: Params) -> list[Scalar]:
            standard = [x.standard(getattr(params, name)) for name, x in self.axes.items()]
            return [jnp.where(jnp.abs(x) < 2, x, 0.0) for x in standard]  # in an invalid row

        def search(params: Params, resolution: int) -> Search:
            engine = source.engine
            status = jnp.asarray(Status.OK)
            if self.has_ceiling and engine.ceiling:
                ceiling = engine.ceiling(engine.prepare(params, source.constants))
                orders = params.y_bar < ceiling * engine.units(params).price
                status = jnp.where(orders, Status.OK, Status.NO_ORDER)
            if self.checks:
                served = self.checks.vouch_for(jnp.stack(standard_of(params)))
                status = jnp.where(served, status, Status.NOT_CONVERGED)
            return Search(None, status, jnp.asarray(0))

        def evaluate(params: Params, roots: None, stock: Scalar) -> Evaluation:
            params = params.replace(stock=stock)
            standard = standard_of(params)
            s, S, order, cost = self.series.at(standard)
            unknown = sum(_unknown_slope(getattr(params, name)) for name in fixed)
            moved = motion(jnp.stack(standard))
            errors = jnp.column_stack([np.array([*self.error.values()]), self.slope_error * moved])
            sizes = jax.lax.stop_gradient([order, -order, cost])
            terms = (size * errors[i] for i, size in zip((0, 1, 3), sizes, strict=True))
            values = Values(s + unknown, S + unknown, cost + unknown)
            return Evaluation(values, Values(*terms), jnp.zeros(()))

        def typical(params: Params) -> Params:
            widths = {name: axis.high - axis.low for name, axis in self.axes.items()}
            sizes = source.engine.typical(params)
            return sizes.replace(**{n: x + 0 * getattr(params, n) for n, x in widths.items()})

        bounded = {
            name: source.engine.fields[name]._replace(bounds=x[:2]) for name, x in self.axes.items()
        }
        limits = {name: x[:2] for name, x in self.axes.items()} | {
            n: (x, x) for n, x in fixed.items()
        }
        return Engine(
            key=None,
            fields={**source.engine.fields, **bounded},
            kind=source.engine.kind,
            constraints=(
                *(_within(name, *ends) for name, ends in limits.items()),
                *source.engine.constraints,
            ),
            typical=typical,
            prepare=lambda params, _: params,
            search=search,
            evaluate=evaluate,
            any_stock=False,
            minimises_cost=False,
            precision=source.engine.precision,
            tolerance=source.engine.tolerance,
            block=_ROWS_PER_BLOCK,
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "_engine"}

    def _sections(self) -> list[Section]:
        ranges = [f"{name} from {x.low:g} to {x.high:g}" for name, x in self.axes.items()]
        title = (
            f"An emulator of the {get_model(self.source).name!r} model, from {self.solves:,} solves"
        )
        rows = [[name, f"{x:.1e}"] for name, x in self.error.items()]
        return [Section(title, ranges, ("", "largest error, as a share"), rows, self.notes)]


def _within(name: str, low: float, high: float) -> Constraint:
    slack = _SLACK * (high - low or abs(low))
    allowed = (
        f"from {low:g} to {high:g}" if low < high else f"{low:g}, since it was given no range,"
    )
    return Constraint(
        name,
        lambda p: (getattr(p, name) >= low - slack) & (getattr(p, name) <= high + slack),
        f"{allowed} in this emulator",
    )
