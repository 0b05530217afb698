"""`emulate`: a polynomial that stands in for a model, over given ranges."""

import numbers
import warnings
from typing import Any

import numpy as np
from scipy.stats import qmc

from sensitivity._common.items import own_names
from sensitivity.refinement import check_tolerance
from sensitivity.studies import polynomial
from sensitivity.studies.emulator import Axis, Checks, Emulator, Series
from sensitivity.studies.polynomial import input_for
from sensitivity.studies.result import failure_notes, places
from sensitivity.sweeps import solve_chunks
from spotinv_jax import Params, Status
from spotinv_jax.extend import (
    DEFAULT_RESOLUTION,
    MODELS,
    Model,
    Problem,
    Results,
    float64_params,
    pose,
)
from spotinv_jax.fields import OUTPUTS, fields_of

_FEWEST_POINTS = 64
# The worst points are the share that misses by most.
_WORST = 0.1
# A term is dropped if it never adds more than this share of the tolerance.
_NEGLIGIBLE = 2e-3
# Towards the ceiling s runs off to infinity. Points that are so many times as steep as most would
# spoil the fit everywhere, so they only check it.
_STEEPEST = 10.0


def emulate(
    params: Params,
    model: str | Model = "optimal",
    tolerance: float = 1e-3,
    *,
    seed: int = 0,
    max_solves: int = 2048,
    resolution: int = DEFAULT_RESOLUTION,
    progress: bool = True,
    **ranges: Any,
) -> Emulator:
    """Fit a polynomial to a model's values and gradients, to use as a model in its place.

    The points are doubled until a fit meets the `tolerance` on as many fresh solves. The terms are
    Chebyshev's, on Sobol points that are spaced as cosines, so the error is even up to the edges.

    Parameters
    ----------
    params
        One item. It gives the fields that have no range, which the emulator then holds fixed.
    model, resolution, progress
        As in `batch`.
    tolerance
        The largest error wanted: in s and S as a share of the order, and in the cost of itself.
    seed
        The seed of the points.
    max_solves
        The most solves to spend, those that check the fit included.
    **ranges
        For each field to vary, a pair (low, high).

    Returns
    -------
    Emulator

    Raises
    ------
    ValueError
        If there is no range, the item, a range or an option is invalid, or too few points have a
        policy.

    Warns
    -----
    UserWarning
        If the tolerance was not met, or some points have no policy. It says where.

    Examples
    --------
    >>> from spotinv_jax import PAPER_EXAMPLE, solve
    >>> quick = emulate(PAPER_EXAMPLE, "sulem", y_bar=(2, 4), fixed_cost=(0.1, 0.2))
    >>> print(f"{solve(PAPER_EXAMPLE, quick).S:.3f} {solve(PAPER_EXAMPLE, 'sulem').S:.3f}")
    0.558 0.558
    """
    names = own_names(ranges, params)
    if not names:
        raise ValueError("An emulator needs at least one range, such as mu=(0.0, 0.02).")
    if not isinstance(max_solves, numbers.Integral) or max_solves < 2 * _FEWEST_POINTS:
        raise ValueError(
            f"max_solves is {max_solves!r}, but must be a whole number, "
            f"{2 * _FEWEST_POINTS} or more."
        )
    check_tolerance(tolerance)
    axes = {name: _axis(params, name, ranges[name]) for name in names}
    middle = {name: axis.value(np.array(0.5)) for name, axis in axes.items()}
    problem = pose(float64_params(params, **middle), model, resolution)
    if problem.traced or problem.shape:
        raise ValueError(
            "emulate takes one item, as concrete numbers. Give what varies as a range."
        )
    fault = problem.replace(**{name: [x] for name, x in middle.items()}).violation()
    if fault:
        raise ValueError(fault)

    sobol = qmc.Sobol(len(axes), seed=np.random.default_rng(seed))
    u, known = _solved(problem, axes, sobol.random(_FEWEST_POINTS), progress)
    while True:
        series = _fit(axes, u, known, tolerance)
        more, fresh = _solved(problem, axes, sobol.random(len(u)), progress)
        misses = _misses(series, axes, more, fresh)
        u = np.vstack([u, more])
        known = Results(*map(np.concatenate, zip(known[:5], fresh[:5], strict=True)), None, None)
        if np.nanmax(misses[..., 0]) <= tolerance or 2 * len(u) > max_solves:
            break

    x = np.column_stack([axis.value(each) for axis, each in zip(axes.values(), u.T, strict=True)])
    notes = failure_notes(names, x, known.status)
    worst = np.nan_to_num(misses[..., 0]).max(axis=1)
    if worst.max() > tolerance:
        marked = worst >= max(np.quantile(worst, 1 - _WORST), tolerance)
        where = places(names, x[-len(more) :], marked)
        notes.append(
            f"After {len(u):,} solves, the emulator misses by up to {worst.max():.1e}, and not by "
            f"{tolerance:g}; at half of the points, by under {np.median(worst):.1e}. It is worst "
            f"where {where}. Look there for a kink, a jump or the ceiling, and narrow the ranges. "
            "A point near any miss gets the status NOT_CONVERGED."
        )
    for text in notes:
        warnings.warn(text, stacklevel=2)
    largest = np.nanmax(misses, axis=0)
    return Emulator(
        params=problem.params,
        source=problem.model.name if problem.model in MODELS.values() else problem.model,
        axes=axes,
        series=series,
        error=dict(zip(OUTPUTS, largest[:, 0].tolist(), strict=True)),
        slope_error=largest[:, 1:],
        has_ceiling=bool(np.any(known.status == Status.NO_ORDER)),
        solves=len(u),
        notes=tuple(notes),
        checks=_checks(series, axes, u, known, tolerance, problem.engine.ceiling is not None),
    )


def _checks(
    series: Series,
    axes: dict[str, Axis],
    u: np.ndarray,
    known: Results,
    tolerance: float,
    knows_ceiling: bool,
) -> Checks | None:
    """Sort all the solved points by whether the fit meets them. Return None if it meets them all.

    Only the later half, which the fit has not seen, can speak for it.
    """
    worst = np.nan_to_num(_misses(series, axes, u, known)[..., 0]).max(axis=1)
    missed = (worst > tolerance) | np.isin(known.status, [Status.NO_SOLUTION, Status.NOT_CONVERGED])
    if not knows_ceiling:
        missed |= known.status == Status.NO_ORDER
    if not missed.any():
        return None
    is_fresh = np.arange(len(u)) >= len(u) // 2
    standard = -np.cos(np.pi * u)
    return Checks(standard[is_fresh & ~missed & (known.status != Status.INVALID)], standard[missed])


def _axis(params: Params, name: str, given: Any) -> Axis:
    field = fields_of(type(params))[name]
    if hasattr(given, "dist"):
        raise ValueError(f"The range of {name} must be a pair (low, high), and no distribution.")
    input_for(name, field, given)
    return Axis(float(given[0]), float(given[1]), in_logs=field.sign == "positive")


def _solved(
    problem: Problem, axes: dict[str, Axis], u: np.ndarray, progress: bool
) -> tuple[np.ndarray, Results]:
    """Solve at the quantiles `u`. The gradients are in each axis's standard variable."""
    columns = dict(zip(axes, u.T, strict=True))
    rows = problem.replace(**{name: axes[name].value(x) for name, x in columns.items()})
    chunks = [found for _, found in solve_chunks(rows, list(axes), progress)]
    value, error, jacobian, status = (
        np.concatenate([getattr(x, name) for x in chunks])
        for name in ("value", "value_error", "jacobian", "status")
    )
    jacobian = (
        jacobian * np.column_stack([axes[name].slope(x) for name, x in columns.items()])[:, None]
    )
    return u, Results(value, error, jacobian, np.zeros(0), status, None, None)


def _fit(axes: dict[str, Axis], u: np.ndarray, known: Results, tolerance: float) -> Series:
    """Fit s over the order, the order's logarithm, and the cost, so that errors are shares."""
    s, _, order, cost = known.value.T
    ds, _, d_order, d_cost = np.moveaxis(known.jacobian, 1, 0)
    in_logs = not np.any(cost <= 0)
    with np.errstate(all="ignore"):  # a point may have no policy, and an output may be constant
        scale = cost if in_logs else np.full_like(cost, np.nanmax(np.abs(cost)))
        values = np.column_stack(
            [s / order, np.log(order), np.log(cost) if in_logs else cost / scale]
        )
        d_log = d_order / order[:, None]
        slopes = np.stack(
            [(ds - s[:, None] * d_log) / order[:, None], d_log, d_cost / scale[:, None]], 1
        )
        usable = np.isfinite(values) & np.isfinite(slopes).all(axis=2)
        fits = []
        steepness = np.abs(slopes[:, :2]).max(axis=(1, 2))
        usable[:, :2] &= ~(
            steepness > _STEEPEST * np.median(steepness[usable[:, 0]] if usable[:, 0].any() else 0)
        )[:, None]
        # Above the ceiling there is a cost, but no policy.
        for outputs in [np.s_[:]] if (usable == usable[:, :1]).all() else [np.s_[:2], np.s_[2:]]:
            kept = usable[:, outputs].all(axis=1)
            if kept.sum() < _FEWEST_POINTS / 4:
                raise ValueError(
                    f"Only {kept.sum()} of {len(u)} points have a policy, which is too few. "
                    "Narrow the ranges."
                )
            fits += polynomial.fit(
                list(axes.values()), u[kept], values[kept, outputs], slopes[kept, outputs]
            )
    powers = max((fit.powers for fit in fits), key=len)
    table = np.column_stack(
        [np.pad(x.coefficients, (0, len(powers) - len(x.powers))) for x in fits]
    )
    kept = (np.abs(table) > _NEGLIGIBLE * tolerance).any(axis=1) | ~powers.any(axis=1)
    return Series(powers[kept], table[kept], None if in_logs else float(scale[0]))


@np.errstate(all="ignore")  # a poor fit may overflow
def _misses(series: Series, axes: dict[str, Axis], u: np.ndarray, fresh: Results) -> np.ndarray:
    """Return the errors by [point, output], of the values and then of each slope, as shares."""
    values, slopes = series.with_slopes(list(axes.values()), u)
    errors = np.concatenate([(values - fresh.value)[..., None], slopes - fresh.jacobian], axis=2)
    cost = np.abs(fresh.value[:, 3]) if series.cost_scale is None else series.cost_scale
    scales = np.column_stack(np.broadcast_arrays(*[fresh.value[:, 2]] * 3, cost))
    return np.abs(errors) / scales[..., None]
