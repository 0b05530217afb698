"""A polynomial fitted to values and gradients, and the Sobol indices of its coefficients.

In orthonormal polynomials, each term's share of the variance is its squared coefficient.
Each fit is repeated without one fold of the points at a time. That measures its misfit on
points it has not seen, and the scatter of its indices.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, stats

_GRADIENT_WEIGHT = 0.3
_FOLDS = 8
_ROWS_PER_TERM = 2.0
_MAX_TERMS, _MAX_DEGREE = 1400, 14


class Variable(Protocol):
    """An input with a family of polynomials."""

    def polynomials(self, u: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Return them and their derivatives at the quantiles `u`, as [point, degree]."""


class Indices(NamedTuple):
    """One output's first-order and total indices, with the half-widths of their 95% intervals."""

    S1: np.ndarray
    ST: np.ndarray
    S1_conf: np.ndarray
    ST_conf: np.ndarray

    @property
    def widest(self) -> float:
        """The largest half-width."""
        return float(max(self.S1_conf.max(), self.ST_conf.max()))


class Fit(NamedTuple):
    """One output's polynomial. `misfit` is the share of variance missed on points left out."""

    powers: np.ndarray
    coefficients: np.ndarray
    misfit: float
    indices: Indices

    def at(self, inputs: Sequence[Variable], u: np.ndarray) -> np.ndarray:
        """Evaluate it at the quantiles `u`."""
        parts = np.array_split(u, len(u) // 2048 + 1)
        return np.concatenate([basis(inputs, x, self.powers)[0] @ self.coefficients for x in parts])


def variances(powers: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return the first-order and the total variance of each input, then the whole variance."""
    present = powers > 0
    alone = present & (present.sum(axis=1, keepdims=True) == 1)
    return coefficients**2 @ np.column_stack([alone, present, present.any(axis=1)])


def _powers(count: int, degree: int) -> np.ndarray:
    """Return the powers of every term up to a total `degree`, lowest degree first."""
    terms = (itertools.combinations_with_replacement(range(count), n) for n in range(degree + 1))
    return np.array(
        [
            np.bincount(term, minlength=count) if term else np.zeros(count, int)
            for term in itertools.chain(*terms)
        ]
    )


def basis(
    inputs: Sequence[Variable], u: np.ndarray, powers: np.ndarray, gradients: bool = False
) -> list[np.ndarray]:
    """Return the terms at each point, then maybe their derivatives in each input."""
    tables = [each.polynomials(x, powers.max()) for each, x in zip(inputs, u.T, strict=True)]
    blocks = [np.ones((len(u), len(powers))) for _ in range(1 + gradients * len(inputs))]
    for i, (values, slopes) in enumerate(tables):
        factor = values[:, powers[:, i]]
        for j, block in enumerate(blocks):
            block *= slopes[:, powers[:, i]] if j == i + 1 else factor
    return blocks


def fit(
    inputs: Sequence[Variable], u: np.ndarray, values: np.ndarray, gradients: np.ndarray
) -> list[Fit]:
    """Fit each output at the degree that does best on points left out.

    `values` are [point, output], and `gradients` in ξ are [point, output, input].
    """
    points, count = u.shape
    most = min(points * (count + 1) / _ROWS_PER_TERM, _MAX_TERMS)
    sizes = [n for d in range(1, _MAX_DEGREE + 1) if (n := math.comb(count + d, d)) <= most]
    powers, centre = _powers(count, len(sizes)), values.mean(axis=0)
    weight = np.array([1.0, *[_GRADIENT_WEIGHT] * count])[:, None, None]

    # A fold is a run of Sobol points, so that each is spread evenly, as is the rest.
    folds, terms, grams, moments = np.array_split(np.arange(points), _FOLDS), [], [], []
    for fold in folds:
        blocks = np.stack(basis(inputs, u[fold], powers, gradients=True))
        known = np.concatenate([(values[fold] - centre)[None], np.moveaxis(gradients[fold], 2, 0)])
        design = (weight * blocks).reshape(-1, len(powers))
        terms.append(blocks[0].copy())
        grams.append(design.T @ design)
        moments.append(design.T @ (weight * known).reshape(len(design), -1))
    gram, moment = sum(grams), sum(moments)
    ridge = 1e-12 * np.diag(np.diag(gram))
    # The factor of a lower degree's matrix is the corner of that of the highest.
    factors = [
        linalg.cholesky(gram - g + ridge, lower=True, check_finite=False) for g in (*grams, 0)
    ]

    def coefficients(size: int) -> np.ndarray:
        sides = zip(factors, (*moments, np.zeros_like(moment)), strict=True)
        return np.array(
            [
                linalg.cho_solve((f[:size, :size], True), (moment - m)[:size], check_finite=False)
                for f, m in sides
            ]
        )

    fits = []
    for size in sizes:
        *without, whole = coefficients(size)
        predicted = np.concatenate([t[:, :size] @ c for t, c in zip(terms, without, strict=True)])
        misfit = np.mean((predicted + centre - values) ** 2, axis=0) / values.var(axis=0)
        whole[0] += centre
        by_output = zip(whole.T, np.moveaxis(np.array(without), 2, 0), misfit, strict=True)
        kept = powers[:size]
        fits.append(
            [Fit(kept, c, miss, _indices(kept, c, rest, miss)) for c, rest, miss in by_output]
        )
    return [min(each, key=lambda fit: fit.misfit) for each in zip(*fits, strict=True)]


def jackknife(without_each: np.ndarray) -> np.ndarray:
    """Return the half-width of a 95% interval, from estimates that each left one group out."""
    freedom = len(without_each) - 1
    return stats.t.ppf(0.975, freedom) * math.sqrt(freedom) * without_each.std(axis=0)


def _indices(powers: np.ndarray, whole: np.ndarray, without: np.ndarray, misfit: float) -> Indices:
    """An interval is the jackknife's, plus the variance that the polynomial misses."""
    parts = variances(powers, np.vstack([whole, without]))
    shares = parts[:, :-1] / np.maximum(parts[:, -1:], 1e-300)
    reach = jackknife(shares[1:]) + misfit
    return Indices(*np.split(shares[0], 2), *np.split(reach, 2))
