"""Sobol indices by sampling, for an output that no polynomial follows.

The design and the estimators are Saltelli's and Jansen's. The polynomial still helps: its
own sampling error is known, and is taken off (a control variate).
"""

import numpy as np

from sensitivity.studies.polynomial import Indices

_RESAMPLES = 200


def design(pairs: np.ndarray) -> np.ndarray:
    """Return the points A, B, and A with each column from B, as [block, point, input]."""
    a, b = np.split(pairs, 2, axis=1)
    return np.stack([a, b, *(np.where(own, b, a) for own in np.eye(a.shape[1], dtype=bool))])


def _terms(values: np.ndarray) -> np.ndarray:
    """Return what to average over the points, in the order of `polynomial.variances`."""
    a, b, *mixed = values - values[:2].mean()
    return np.vstack([b * (mixed - a), (mixed - a) ** 2 / 2, (a * a + b * b) / 2])


def indices(
    values: np.ndarray, control: np.ndarray, exact: np.ndarray, rng: np.random.Generator
) -> Indices:
    """Estimate from `values` on the `design`. `control` is a function with `exact` variances."""
    terms, known = _terms(values), _terms(control) - exact[:, None]
    centred = known - known.mean(axis=1, keepdims=True)
    gain = np.sum(terms * centred, axis=1) / np.maximum(np.sum(centred**2, axis=1), 1e-300)
    terms -= np.clip(gain, 0, 1)[:, None] * known

    count = terms.shape[1]
    weights = np.vstack(
        [np.ones(count), rng.multinomial(count, np.full(count, 1 / count), _RESAMPLES)]
    )
    sums = weights @ terms.T
    shares = sums[:, :-1] / sums[:, -1:]
    # Resampling cannot show what lies in a corner too small for any point to have fallen in.
    reach = 1.96 * shares[1:].std(axis=0, ddof=1) + 1 / count
    return Indices(*np.split(shares[0], 2), *np.split(reach, 2))
