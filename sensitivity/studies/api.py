"""Global sensitivity: checking the ranges, and feeding solves to the analysis."""

import numbers
from typing import Any

import numpy as np

from sensitivity._common.items import own_names
from sensitivity._common.progress import progress_bar
from sensitivity.refinement import check_tolerance
from sensitivity.studies.analysis import FEWEST_POINTS, Responses, analyse
from sensitivity.studies.polynomial import input_for
from sensitivity.studies.result import Study
from sensitivity.sweeps import solve_chunks
from spotinv_jax import Params
from spotinv_jax.extend import DEFAULT_RESOLUTION, Model, float64_params, pose
from spotinv_jax.fields import fields_of


def study(
    params: Params,
    model: str | Model = "optimal",
    *,
    seed: int = 0,
    tolerance: float = 0.005,
    max_solves: int = 20_000,
    resolution: int = DEFAULT_RESOLUTION,
    progress: bool = True,
    **ranges: Any,
) -> Study:
    """Find how much of each output's variance comes from each of several independent inputs.

    A polynomial is fitted to values and gradients, with more points until it predicts the
    points left out of it. Where a kink defeats it, the indices are sampled instead.

    Parameters
    ----------
    params
        One item. It gives the fields that have no range.
    model, resolution, progress
        As in `batch`.
    seed
        The seed of the points.
    **ranges
        For each field to vary, a pair (low, high) or a frozen SciPy distribution.
    tolerance
        The half-width wanted of each 95% interval. Sampling stops at four times this.
    max_solves
        The most solves to spend. The intervals say what that achieved.

    Returns
    -------
    Study

    Raises
    ------
    ValueError
        If there is no range, or the item, a range or an option is invalid.

    Examples
    --------
    >>> from spotinv_jax import PAPER_EXAMPLE
    >>> result = study(PAPER_EXAMPLE, "sulem", y_bar=(2, 4), fixed_cost=(0.1, 0.2))
    >>> print(f"{result.ST['order_quantity']['fixed_cost']:.2f}")
    0.97
    """
    names = own_names(ranges, params)
    if not names:
        raise ValueError("A study needs at least one range, such as mu=(0.0, 0.02).")
    if not isinstance(max_solves, numbers.Integral) or max_solves < FEWEST_POINTS:
        raise ValueError(
            f"max_solves is {max_solves!r}, but must be a whole number, {FEWEST_POINTS} or more."
        )
    check_tolerance(tolerance)
    inputs = [input_for(name, fields_of(type(params))[name], ranges[name]) for name in names]
    middle = {name: each.value(np.array(0.5)) for name, each in zip(names, inputs, strict=True)}
    problem = pose(float64_params(params, **middle), model, resolution)
    if problem.traced or problem.shape:
        raise ValueError("study takes one item, as concrete numbers. Give what varies as a range.")
    fault = problem.replace(**{name: [x] for name, x in middle.items()}).violation()
    if fault:
        raise ValueError(fault)

    points = []
    statuses = []
    with progress_bar(None, "solves", progress) as bar:

        def solve(x: np.ndarray, gradients: bool) -> Responses:
            rows = problem.replace(**dict(zip(names, x.T, strict=True)))
            chunks = []
            bar.total = bar.n + len(x)
            for place, found in solve_chunks(rows, names * gradients, False):
                chunks.append((found.value, found.value_error, found.jacobian))
                statuses.append(found.status)
                bar.update(place.stop - place.start)
            points.append(x)
            return Responses(*map(np.concatenate, zip(*chunks, strict=True)))

        findings = analyse(solve, inputs, seed, tolerance, int(max_solves))
    solved = np.vstack(points), np.concatenate(statuses)
    return Study.of(problem.model.name, names, findings, *solved, tolerance)
