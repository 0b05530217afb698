"""Sobol indices by sampling, for an output that no polynomial follows.

The design and the estimators are Saltelli's and Jansen's. The polynomial still helps: its
own sampling error is known, and is taken off (a control variate).
"""

import numpy as np
from scipy import stats

from sensitivity.studies.polynomial import Indices, jackknife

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
    terms, known = _terms(values), _terms(control) - exact[:, None]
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
