"""Fitting fields to target policies: the checks, the starts, and the summary of the best fit."""

import itertools
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import optax
import pandas as pd
from scipy.special import stdtrit

from sensitivity._common.items import given_names, one_item
from sensitivity.calibration.objective import (
    Bounds,
    Objective,
    Point,
    Targets,
    choose_coordinates,
    prepare,
)
from sensitivity.calibration.result import (
    TOO_LOOSE,
    TOO_WIDE,
    Calibration,
    insensitive,
    loose_directions,
    noise_floor,
    spread,
)
from sensitivity.calibration.search import Descent, Fitter
from spotinv_jax import Params
from spotinv_jax.extend import DEFAULT_RESOLUTION, Model, Problem, check_memory
from spotinv_jax.fields import OUTPUTS

# The sizes, in coordinates, of the jumps that test whether a fit has stalled on a plateau.
_JUMPS = (1.0, 1.5, 3.0, 0.5, -1.0)
# They are tried along directions within this factor of being unidentified.
_WEAK = 20
# A distant fit must cut the loss to this share, which noise alone seldom does.
_PLAINLY_BETTER = 0.5
_MOST_STEPS = 10**9
_MOST_STARTS = 10**6


def calibrate(
    params: Params,
    targets: Any,
    fit: str | Iterable[str] = ("mu", "alpha"),
    model: str | Model = "optimal",
    *,
    weights: Any = None,
    bounds: Bounds | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 500,
    starts: int = 1,
    seed: int = 0,
    tolerance: float = 1e-3,
    resolution: int = DEFAULT_RESOLUTION,
) -> Calibration:
    """Find the values of the fields in `fit` that best reproduce `targets`.

    Parameters
    ----------
    params
        The item. Its fitted fields are the starting point.
    targets
        A mapping or DataFrame with any of ``s``, ``S``, ``order_quantity`` and ``cost``,
        any field that differs by row, and optionally ``weight``. An empty target is
        skipped, and an empty field comes from `params`.
    fit
        The fields to fit.
    model
        A model's name, a `custom_model` or a `Calendar`.
    weights
        Multipliers of the squared residuals: one for each row, or a mapping from an
        output to a number or to one for each row.
    bounds
        ``{field: (low, high)}``, with None for no bound. The model's domain always holds.
    optimizer
        Any optax optimiser; L-BFGS by default. It works in coordinates in which 1 is a
        large change, so a learning rate near 0.05 suits most.
    max_steps
        The most evaluations for each descent.
    starts, seed
        How many starts to try. All but the first are drawn around `params`.
    tolerance
        A misfit below this share of the order quantity, or of the cost, counts as met.
    resolution
        The size of the grids: larger is slower and more accurate.

    Returns
    -------
    Calibration

    Raises
    ------
    ValueError
        If the item, a target, a bound or an option is invalid, or there is nothing to fit.
    """
    params, problem = one_item(params, model, resolution, "calibrate")
    names = given_names(fit, params)
    if not names:
        raise ValueError("fit is empty. Name at least one field to fit.")
    for name, count, most in (
        ("max_steps", max_steps, _MOST_STEPS),
        ("starts", starts, _MOST_STARTS),
    ):
        if not isinstance(count, numbers.Integral) or not 1 <= count <= most:
            raise ValueError(
                f"{name} is {count!r}, but must be a whole number, 1 or more. The limit is "
                f"{most:,}."
            )
    if not 0 <= tolerance < np.inf:
        raise ValueError(f"tolerance is {tolerance}, but must be finite, and 0 or greater.")
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError("optimizer must be an optax optimiser, such as optax.adam(0.05).")

    prepared, rows = prepare(params, targets, names, weights, problem)
    rows = rows.varying(names)
    check_memory(rows.engine, rows.resolution, len(names))
    space = choose_coordinates(rows, names, bounds or {}, problem)
    objective = Objective(prepared, space, rows.engine, rows.resolution)
    loose = tolerance / TOO_LOOSE
    fitter = Fitter(objective, optimizer, max_steps, loose)

    rng = np.random.default_rng(seed)
    everything = np.ones(len(names), bool)
    firsts = [np.zeros(len(names)), *rng.standard_normal((starts - 1, len(names)))]
    fits = (fitter.fit_from(fitter.rescue(fitter.at(u), rng), everything) for u in firsts)
    best = _leave_plateau(fitter, min(fits, key=lambda fit: fit.point.loss), tolerance)
    best, held = _hold_insensitive(fitter, best, tolerance)
    return _summarise(params, rows, names, fitter, best, held, tolerance)


def _leave_plateau(fitter: Fitter, best: Descent, tolerance: float) -> Descent:
    """Jump along each weak direction, as from a low σ that the policy does not yet feel."""
    origin = best.point.u
    everything = np.ones(len(best.point.u), bool)
    weak = loose_directions(best.point, everything, _WEAK * tolerance)
    for axis, jump in itertools.product(weak, _JUMPS):
        if not best.converged or np.all(np.abs(best.point.residual) <= best.point.residual_error):
            break
        trial = fitter.at(origin + jump * axis)
        sees_more = len(loose_directions(trial, everything, tolerance)) < len(weak)
        if sees_more and not fitter.objective.unanswered(trial):
            fit = fitter.fit_from(trial, everything)
            best = fit if fit.point.loss < _PLAINLY_BETTER * best.point.loss else best
    return best


def _hold_insensitive(
    fitter: Fitter, best: Descent, tolerance: float
) -> tuple[Descent, np.ndarray]:
    """Put insensitive coordinates back at their start, unless the fit is then plainly worse."""
    held = insensitive(best.point, tolerance)
    if not np.any(best.point.u[held]):
        return best, held
    fit = fitter.fit_from(fitter.at(np.where(held, 0.0, best.point.u)), ~held)
    worse_by = np.abs(fit.point.residual) - np.abs(best.point.residual)
    if worse_by.max() <= noise_floor(best.point, tolerance) and not np.any(fit.point.u[held]):
        return fit, held & insensitive(fit.point, tolerance)
    return best, held & (best.point.u == 0)


def _target_table(targets: Targets, prices: np.ndarray, point: Point) -> pd.DataFrame:
    used = targets.weight > 0
    row, output = np.nonzero(used)
    return pd.DataFrame(
        {
            "row": row,
            "y_bar": prices[row],
            "output": np.array(OUTPUTS)[output],
            "target": targets.value[used],
            "fitted": point.fitted[used],
            "residual": point.residual[used] / np.sqrt(targets.weight[used]),
        }
    )


def _summarise(
    start: Params,
    rows: Problem,
    names: tuple[str, ...],
    fitter: Fitter,
    best: Descent,
    held: np.ndarray,
    tolerance: float,
) -> Calibration:
    targets = fitter.objective.targets
    space = fitter.objective.coordinates
    point = best.point
    used = targets.weight > 0
    rates = space.rates(point.u, point.fields)
    fields = np.where(held, space.start, point.fields)

    def named(values: Any, chosen: Any = True) -> dict[str, Any]:
        kept = np.broadcast_to(chosen, len(names))
        return {
            name: value
            for name, value, keep in zip(names, values.tolist(), kept, strict=True)
            if keep
        }

    loose = loose_directions(point, ~held, tolerance)
    covariance, freedom, known = spread(point, used & ~np.isnan(point.fitted), ~held)
    deviation = np.where(known, np.sqrt(np.diag(covariance)), np.inf)
    correlation = covariance / np.outer(deviation, deviation)
    reach = stdtrit(freedom, 0.975) * deviation
    too_wide = known & (reach > TOO_WIDE)
    allowed = np.maximum(tolerance * np.sqrt(targets.weight), point.residual_error)

    table = _target_table(targets, rows.params.y_bar, point)
    table["y_bar"] = named(fields).get("y_bar", table["y_bar"])
    return Calibration(
        params=start.replace(**named(fields)),
        start=start,
        model=rows.model.name,
        fit=names,
        converged=best.converged,
        targets_met=bool(np.all(np.abs(point.residual) <= allowed)),
        residuals=table["residual"].to_numpy(copy=True),
        standard_error=named(deviation * rates),
        interval={
            name: tuple(ends) for name, ends in named(space.interval(point.u, reach).T).items()
        },
        correlation={
            name: named(np.array(row), known) for name, row in named(correlation, known).items()
        },
        unidentified=tuple(named(fields, held | loose.any(axis=0) | too_wide)),
        held=tuple(named(fields, held)),
        combinations=tuple(named(axis * rates, axis != 0) for axis in loose),
        on_bound=tuple(
            named(fields, space.active_bounds(point.u, point.fields).any(axis=0) & ~held)
        ),
        evaluations=fitter.evaluations,
        _table=table,
    )
