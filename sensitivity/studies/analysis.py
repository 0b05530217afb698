"""Taking more points until each output's indices are known well enough, for any function."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.stats import qmc

from sensitivity.studies import polynomial
from sensitivity.studies.polynomial import Fit, Indices, Input, jackknife

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
FEWEST_POINTS = 128
_MOST_FITTED = 1024
# From here on, a polynomial that is more than twice too rough is given up.
_PATIENCE = 512
# Sampling gains accuracy slowly, so it stops at intervals this many times the tolerance.
SAMPLING_SLACK = 4
_QUANTILE_POINTS = 4096


class Responses(NamedTuple):
    """Values and their errors by [point, output], and gradients by [point, output, input]."""

    values: np.ndarray
    errors: np.ndarray
    gradients: np.ndarray


Function = Callable[[np.ndarray, bool], Responses]
"""Takes inputs by [point, input], and whether gradients are wanted. NaN marks a failure."""


@dataclasses.dataclass
class Finding:
    """What was found for one output. `method` is polynomial, sampling, constant or none.

    The `quantiles` are among the `share` of the points that have a value. `rejected` is the widest
    interval from a polynomial that was given up.
    """

    method: str
    indices: Indices
    dgsm: np.ndarray
    quantiles: np.ndarray
    misfit: float = np.nan
    share: float = 1.0
    rejected: float = np.nan


def _without_indices(values: np.ndarray, count: int) -> Finding:
    failed = np.isnan(values).any()
    blank = np.full(count, np.nan if failed else 0.0)
    method = "none" if failed else "constant"
    known = values[~np.isnan(values)]
    quantiles = np.quantile(known if known.size else values, QUANTILES)
    return Finding(method, Indices(*[blank] * 4), blank, quantiles, share=known.size / values.size)


def _at(function: Function, inputs: Sequence[Input], u: np.ndarray, gradients: bool) -> Responses:
    found = function(
        np.column_stack([x.value(q) for x, q in zip(inputs, u.T, strict=True)]), gradients
    )
    if not gradients:
        return found
    slopes = np.column_stack([x.slope(q) for x, q in zip(inputs, u.T, strict=True)])
    return found._replace(gradients=found.gradients * slopes[:, None])


def analyse(
    function: Function, inputs: Sequence[Input], seed: int, tolerance: float, max_points: int
) -> list[Finding]:
    """Return a finding for each output of `function`."""
    rng = np.random.default_rng(seed)
    count = len(inputs)
    sobol = qmc.Sobol(count, seed=rng)
    u = sobol.random(FEWEST_POINTS)
    known = _at(function, inputs, u, True)
    while True:
        # An output that varies by less than its own error is constant, as far as can be told.
        noise = np.median(known.errors, axis=0) / 4 + 1e-12 * np.abs(known.values).max(axis=0)
        live = np.flatnonzero(known.values.std(axis=0) > noise)
        fitted = (
            polynomial.fit(inputs, u, known.values[:, live], known.gradients[:, live])
            if live.size
            else []
        )
        fits = dict(zip(live, fitted, strict=True))
        widths = [fit.indices.widest for fit in fitted if fit.indices.widest > tolerance]
        hopeless = len(u) >= _PATIENCE and min(widths, default=0) > 2 * tolerance
        if not widths or hopeless or 2 * len(u) > min(_MOST_FITTED, max_points):
            break
        more = sobol.random(len(u))
        u = np.vstack([u, more])
        known = Responses(
            *map(np.concatenate, zip(known, _at(function, inputs, more, True), strict=True))
        )

    findings = [_without_indices(values, count) for values in known.values.T]
    many = qmc.Sobol(count, seed=rng).random(_QUANTILE_POINTS)
    poincare = [x.poincare for x in inputs]
    for k, fit in fits.items():
        dgsm = poincare * np.mean(known.gradients[:, k] ** 2, axis=0) / known.values[:, k].var()
        quantiles = np.quantile(fit.at(inputs, many), QUANTILES)
        findings[k] = Finding("polynomial", fit.indices, dgsm, quantiles, fit.misfit)
    rough = {k: fit for k, fit in fits.items() if fit.indices.widest > tolerance}
    if rough:
        _sample(function, inputs, rough, findings, rng, tolerance, max_points - len(u))
    return findings


def _sample(
    function: Function,
    inputs: Sequence[Input],
    rough: dict[int, Fit],
    findings: list[Finding],
    rng: np.random.Generator,
    tolerance: float,
    budget: int,
) -> None:
    """Replace the findings for the `rough` outputs by sampled ones, if the budget allows."""
    count = len(inputs)
    size = FEWEST_POINTS
    done = 0
    design = Design(count, rng)
    values = []
    controls = []
    while rough and (done + size) * (count + 2) <= budget:
        u = design.more(size).reshape(-1, count)
        values.append(_at(function, inputs, u, False).values.reshape(count + 2, size, -1))
        controls.append({k: fit.at(inputs, u).reshape(count + 2, size) for k, fit in rough.items()})
        size = done = done + size
        for k, output in enumerate(np.moveaxis(np.concatenate(values, axis=1), 2, 0)):
            if np.isnan(output).any():  # a failure that the first points missed
                findings[k] = _without_indices(output, count)
                rough.pop(k, None)
            elif fit := rough.get(k):
                control = np.hstack([each[k] for each in controls])
                found = indices(output, control, polynomial.variances(*fit[:2]), rng)
                quantiles = np.quantile(output[:2], QUANTILES)
                findings[k] = Finding(
                    "sampling",
                    found,
                    findings[k].dgsm,
                    quantiles,
                    fit.misfit,
                    rejected=fit.indices.widest,
                )
        if all(findings[k].indices.widest <= SAMPLING_SLACK * tolerance for k in rough):
            break


# Sobol indices by sampling, for an output that no polynomial follows.
#
# The design and the estimators are Saltelli's and Jansen's. The polynomial still helps: its own
# sampling error is known, and is taken off (a control variate).

_RESAMPLES = 200
# One scrambled Sobol sequence can be far off in a few inputs, and show no sign of it.
# Independent ones average that out, and their scatter reveals it.
_SEQUENCES = 8


class Design:
    """Points for `count` inputs, taken from each of several Sobol sequences in turn."""

    def __init__(self, count: int, rng: np.random.Generator) -> None:
        self._sequences = [stats.qmc.Sobol(2 * count, seed=rng) for _ in range(_SEQUENCES)]

    def more(self, size: int) -> np.ndarray:
        """Return `size` points A, B, and A with each column from B, as [block, point, input]."""
        pairs = np.stack([each.random(size // _SEQUENCES) for each in self._sequences], axis=1)
        a, b = np.split(pairs.reshape(size, -1), 2, axis=1)
        return np.stack([a, b, *(np.where(own, b, a) for own in np.eye(a.shape[1], dtype=bool))])


def _terms(values: np.ndarray) -> np.ndarray:
    """Return what to average over the points, in the order of `polynomial.variances`."""
    a, b, *mixed = values - values[:2].mean()
    return np.vstack([b * (mixed - a), (mixed - a) ** 2 / 2, (a * a + b * b) / 2])


def indices(
    values: np.ndarray, control: np.ndarray, exact: np.ndarray, rng: np.random.Generator
) -> Indices:
    """Estimate from `values` on a `Design`. `control` is a function with `exact` variances."""
    terms = _terms(values)
    known = _terms(control) - exact[:, None]
    centred = known - known.mean(axis=1, keepdims=True)
    gain = np.sum(terms * centred, axis=1) / np.maximum(np.sum(centred**2, axis=1), 1e-300)
    terms -= np.clip(gain, 0, 1)[:, None] * known

    def shares(weights: np.ndarray) -> np.ndarray:
        sums = weights @ terms.T
        return sums[..., :-1] / sums[..., -1:]

    count = terms.shape[1]
    resampled = shares(rng.multinomial(count, np.full(count, 1 / count), _RESAMPLES))
    without_each = shares(np.arange(count) % _SEQUENCES != np.arange(_SEQUENCES)[:, None])
    # Neither can show what lies in a corner too small for any point to have fallen in.
    reach = np.maximum(1.96 * resampled.std(axis=0, ddof=1), jackknife(without_each)) + 1 / count
    return Indices(*np.split(shares(np.ones(count)), 2), *np.split(reach, 2))
