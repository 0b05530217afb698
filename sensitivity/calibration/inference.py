"""What the Jacobian at a fit says about how well each parameter is known."""

from typing import NamedTuple

import numpy as np

from sensitivity.calibration.objective import Point
from sensitivity.calibration.search import as_matrix, informative

# A direction is unidentified if errors the size of the noise floor could move the fit this far
# along it. In these coordinates that is about a third of a parameter's size.
TOO_LOOSE = 1 / 3
# A parameter takes part in a direction if it has at least this share of it.
_PART = 0.1
# A kind of target gets a variance of its own from this many degrees of freedom.
_OWN_VARIANCE = 2.0


def noise_floor(point: Point, tolerance: float) -> float:
    """Return the misfit that means nothing: the model's own error, or the tolerance."""
    return max(float(point.residual_error.max()), tolerance)


def insensitive(point: Point, tolerance: float) -> np.ndarray:
    """Mark the coordinates that, even alone, barely move the targets."""
    strength = np.linalg.norm(as_matrix(point.jacobian), axis=0)
    return ~informative(point) | (TOO_LOOSE * strength < noise_floor(point, tolerance))


def _spectrum(point: Point, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the strength of each principal direction of the free coordinates."""
    jacobian = as_matrix(point.jacobian)[:, free]
    padded = np.vstack([jacobian, np.zeros((free.sum(), free.sum()))])
    _, strength, axes = np.linalg.svd(padded, full_matrices=False)
    return strength, axes @ np.eye(len(free))[free]


def loose_directions(point: Point, free: np.ndarray, tolerance: float) -> np.ndarray:
    """Return, as rows, the joint changes of the free coordinates that the targets miss."""
    strength, axes = _spectrum(point, free)
    loose = axes[TOO_LOOSE * strength < noise_floor(point, tolerance)]
    largest = np.take_along_axis(loose, np.abs(loose).argmax(axis=1, keepdims=True), axis=1)
    return np.where(np.abs(loose) >= _PART, loose * np.sign(largest), 0.0)


class Spread(NamedTuple):
    """The covariance of the coordinates, and the degrees of freedom of each variance.

    Both are meaningful only where `known`.
    """

    covariance: np.ndarray
    freedom: np.ndarray
    known: np.ndarray


def spread(point: Point, used: np.ndarray, free: np.ndarray) -> Spread:
    """Estimate the covariance from the scatter of the `used` residuals.

    Reorder points, order-up-to levels and costs are rarely equally noisy, so each kind
    has its own variance where it has enough targets (a sandwich estimate). The degrees
    of freedom are Satterthwaite's.
    """
    strength, axes = _spectrum(point, free)
    seen = strength > np.linalg.norm(point.residual_error)
    known = free & ~np.any(np.abs(axes[~seen]) >= _PART, axis=0)
    size = len(free)
    if used.sum() <= free.sum() or not seen.any():
        return Spread(np.zeros((size, size)), np.ones(size), np.zeros(size, bool))

    jacobian, residual, kind = point.jacobian[used], point.residual[used], np.nonzero(used)[1]
    influence = axes[seen].T / strength[seen] ** 2 @ axes[seen] @ jacobian.T
    room = 1 - np.einsum("tk,kt->t", jacobian, influence)  # one minus the leverage
    groups = [kind == k for k in np.unique(kind)]
    if any(room[group].sum() < _OWN_VARIANCE for group in groups):
        groups = [kind >= 0]

    freedom = np.array([room[group].sum() for group in groups])
    shapes = np.array([influence[:, group] @ influence[:, group].T for group in groups])
    variances = np.array([np.sum(residual[group] ** 2) for group in groups]) / freedom
    variances += np.mean(point.residual_error[used] ** 2)
    parts = variances[:, None] * np.diagonal(shapes, axis1=1, axis2=2)
    shares = parts / np.where(known, parts.sum(axis=0), 1.0)
    combined = 1 / np.where(known, np.sum(shares**2 / freedom[:, None], axis=0), 1.0)
    return Spread(np.tensordot(variances, shapes, 1), combined, known)
