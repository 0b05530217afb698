"""A polynomial fitted to values and gradients, and the Sobol indices of its coefficients.

In orthonormal polynomials, each term's share of the variance is its squared coefficient.
Each fit is repeated without one fold of the points at a time. That measures its misfit on
points it has not seen, and the scatter of its indices.
"""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import linalg, stats

from spotinv_jax.fields import Field

# A range of one input, as a map from a standard variable that has orthogonal polynomials.

# A distribution is used between these tail probabilities.
_TAIL = 1e-6


@dataclasses.dataclass(frozen=True)
class Input:
    """A frozen SciPy distribution, and its standard variable ξ.

    For a uniform one, ξ is uniform on [-1, 1]. For any other it is normal, since a quantile
    function is smooth in a normal variable, and is not in a uniform one.
    """

    distribution: Any

    @property
    def uniform(self) -> bool:
        """Whether ξ is uniform."""
        return self.distribution.dist.name == "uniform"

    @property
    def poincare(self) -> float:
        """The least C for which the variance of any f is at most C × E[f′(ξ)²]."""
        return 4 / math.pi**2 if self.uniform else 1.0

    def standard(self, u: np.ndarray) -> np.ndarray:
        """Return ξ at the quantiles `u`."""
        return 2 * u - 1 if self.uniform else stats.norm.ppf(np.clip(u, _TAIL, 1 - _TAIL))

    def value(self, u: np.ndarray) -> np.ndarray:
        """Return the input at the quantiles `u`."""
        return self.distribution.ppf(u if self.uniform else np.clip(u, _TAIL, 1 - _TAIL))

    def slope(self, u: np.ndarray) -> np.ndarray:
        """Return the derivative of the input in ξ."""
        density = 0.5 if self.uniform else stats.norm.pdf(self.standard(u))
        return density / self.distribution.pdf(self.value(u))

    def polynomials(self, u: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the orthonormal polynomials and their derivatives in ξ, as [point, degree]."""
        n = np.arange(degree + 1)
        family = np.polynomial
        if self.uniform:
            at = family.legendre.legvander
            derive = family.legendre.legder
            norm = np.sqrt(2 * n + 1)
        else:
            at = family.hermite_e.hermevander
            derive = family.hermite_e.hermeder
            norm = 1 / np.sqrt([float(math.factorial(k)) for k in n])
        values = at(self.standard(u), degree)
        return values * norm, values[:, :-1] @ derive(np.diag(norm))


def input_for(name: str, field: Field, given: Any) -> Input:
    """Check the range of the field `name`: a pair, or a frozen continuous distribution."""
    if isinstance(getattr(given, "dist", None), stats.rv_continuous):
        found = Input(given)
    else:
        pair = (
            list(given)
            if isinstance(given, tuple | list | np.ndarray) and np.ndim(given) == 1
            else []
        )
        if len(pair) != 2 or not all(
            isinstance(x, numbers.Real) and math.isfinite(x) for x in pair
        ):
            raise ValueError(
                f"The range of {name} must be a pair of finite numbers (low, high), or a frozen "
                "continuous SciPy distribution."
            )
        low, high = pair
        if low >= high:
            fault = (
                "is reversed: put the low end first"
                if low > high
                else "is empty: widen it, or fix the field"
            )
            raise ValueError(f"The range of {name}, {low:g} to {high:g}, {fault}.")
        found = Input(stats.uniform(low, high - low))
    low, high = found.value(np.array([0.0, 1.0]))
    if not -math.inf < low < high < math.inf:
        raise ValueError(
            f"The distribution of {name} has no spread, or its parameters are invalid."
        )
    for (test, allowed), end in itertools.product(field.conditions(), (low, high)):
        if not test(end):
            raise ValueError(
                f"The range of {name} reaches {end:g}, but {name} must be {allowed}. Narrow or "
                "truncate it."
            )
    return found


_GRADIENT_WEIGHT = 0.3
_FOLDS = 8
_ROWS_PER_TERM = 2.0
_MAX_TERMS = 1400
_MAX_DEGREE = 14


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
    powers = _powers(count, len(sizes))
    centre = values.mean(axis=0)
    weight = np.array([1.0, *[_GRADIENT_WEIGHT] * count])[:, None, None]

    # A fold is a run of Sobol points, so that each is spread evenly, as is the rest.
    folds = np.array_split(np.arange(points), _FOLDS)
    terms = []
    grams = []
    moments = []
    for fold in folds:
        blocks = np.stack(basis(inputs, u[fold], powers, gradients=True))
        known = np.concatenate([(values[fold] - centre)[None], np.moveaxis(gradients[fold], 2, 0)])
        design = (weight * blocks).reshape(-1, len(powers))
        terms.append(blocks[0].copy())
        grams.append(design.T @ design)
        moments.append(design.T @ (weight * known).reshape(len(design), -1))
    gram = sum(grams)
    moment = sum(moments)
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
