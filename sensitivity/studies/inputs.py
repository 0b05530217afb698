"""A range of one input, as a map from a standard variable that has orthogonal polynomials."""

import dataclasses
import itertools
import math
import numbers
from typing import Any

import numpy as np
from scipy import stats

from spotinv_jax.fields import Field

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
        n, family = np.arange(degree + 1), np.polynomial
        if self.uniform:
            at, derive, norm = family.legendre.legvander, family.legendre.legder, np.sqrt(2 * n + 1)
        else:
            at, derive = family.hermite_e.hermevander, family.hermite_e.hermeder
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
