"""Steering the compiled loop: where it starts, in which basis it works, and when to stop."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import optax
from scipy.linalg import null_space
from scipy.optimize import nnls

from sensitivity.calibration.descent import Objective, Point, descend
from spotinv_jax.extend import Engine

# L-BFGS gets a fresh basis after this many evaluations.
_ROUND = 5
# A fit has converged when a full Gauss-Newton step would move no coordinate further than
# the first of these, or would remove less than the second's share of the loss.
_STEP_TOLERANCE = 1e-8
_GAIN_TOLERANCE = 1e-8
# A round that removes less than this share of the loss has found a kink or a plateau.
_STALL = 1e-9
# How many random points to try, ever further out, for a start that answers every target.
_RESCUE_DRAWS = 60


class Fit(NamedTuple):
    """Where one descent ended, and whether no further progress was possible there."""

    point: Point
    converged: bool


@dataclasses.dataclass
class Search:
    """One calibration problem, with a count of the evaluations spent on it.

    A direction whose strength is below `loose` counts as unidentified.
    """

    objective: Objective
    engine: Engine
    resolution: int
    optimiser: optax.GradientTransformation | None
    max_steps: int
    loose: float
    evaluations: int = 0

    def _descend(self, u: np.ndarray, basis: np.ndarray, budget: int) -> Point:
        square = np.pad(basis, ((0, 0), (0, len(u) - basis.shape[1])))
        arguments = self.objective, self.engine, self.resolution, self.optimiser
        point, used = descend(u, square, np.int64(budget), *arguments)
        self.evaluations += int(used)
        return jax.tree.map(np.asarray, point)

    def at(self, u: np.ndarray) -> Point:
        """Evaluate the nearest allowed point to `u`."""
        return self._descend(u, np.zeros((len(u), 0)), 1)

    def unanswered(self, point: Point) -> int:
        """Count the targets for which the model has no value."""
        return int(np.sum(np.isnan(point.fitted) & (self.objective.targets.weight > 0)))

    def rescue(self, point: Point, rng: np.random.Generator) -> Point:
        """Look around `point` for one that answers more targets, since no slope leads there."""
        centre = point.u
        for radius in np.linspace(0.5, 3, _RESCUE_DRAWS):
            if not self.unanswered(point):
                break
            trial = self.at(centre + radius * rng.standard_normal(centre.size))
            point = min(point, trial, key=self.unanswered)
        return point

    def fit_from(self, point: Point, free: np.ndarray) -> Fit:
        """Descend from `point`, moving only the `free` coordinates."""
        if self.optimiser is not None:
            point = self._descend(point.u, np.diag(free & informative(point)) * 1.0, self.max_steps)
            return Fit(point, _is_stationary(point, self._basis(point, free)))
        last = self.evaluations + self.max_steps
        budget = _ROUND
        while not _is_stationary(point, basis := self._basis(point, free)):
            if self.evaluations >= last:
                return Fit(point, False)
            before = point.loss
            point = self._descend(point.u, basis, min(budget, last - self.evaluations + 1))
            stalled = point.loss >= (1 - _STALL) * before
            if stalled and budget > _ROUND:
                return Fit(point, self.evaluations < last)
            budget = 5 * _ROUND if stalled else _ROUND  # leave room to backtrack further
        return Fit(point, True)

    def _basis(self, point: Point, free: np.ndarray) -> np.ndarray:
        """Return the directions worth moving in, scaled so that the loss is round.

        In this basis the first step of L-BFGS is a Gauss-Newton step. It leaves out
        what the targets cannot see, and keeps to the bounds that the descent pushes on.
        """
        basis = _whiten(point, np.eye(len(free))[:, free & informative(point)], self.loose)
        active_bounds = self.objective.coordinates.active_bounds(point.u, point.fields) @ basis
        if not active_bounds.size:
            return basis
        pressure, _ = nnls(active_bounds.T, -_slope(point, basis))
        return basis @ null_space(active_bounds[pressure > 0]) if pressure.any() else basis


def as_matrix(jacobian: np.ndarray) -> np.ndarray:
    """Flatten [row, output, coordinate] to [target, coordinate]."""
    return jacobian.reshape(-1, jacobian.shape[-1])


def informative(point: Point) -> np.ndarray:
    """Mark the coordinates whose effect on some target exceeds its own error estimate."""
    return np.any(np.abs(point.jacobian) > point.jacobian_error, axis=(0, 1))


def _whiten(point: Point, span: np.ndarray, loose: float) -> np.ndarray:
    """Scale each principal direction by its strength, damped by the removable misfit.

    Undamped, a large misfit would send the step far along a weak direction, such as the
    one that keeps α - μ. The damping (Levenberg-Marquardt's) vanishes at the fit. A
    direction weaker than `loose` is dropped if following it would only chase noise.
    """
    modes, strength, axes = np.linalg.svd(as_matrix(point.jacobian) @ span, full_matrices=False)
    removable = point.residual.ravel() @ modes
    noise = np.linalg.norm(point.residual.ravel() - modes @ removable)
    seen = strength > max(np.linalg.norm(point.residual_error), min(noise, loose))
    return span @ axes[seen].T / np.hypot(strength[seen], np.linalg.norm(removable[seen]))


def _slope(point: Point, basis: np.ndarray) -> np.ndarray:
    return point.residual.ravel() @ as_matrix(point.jacobian) @ basis


def _is_stationary(point: Point, basis: np.ndarray) -> bool:
    slope = _slope(point, basis)
    small_step = np.all(np.abs(basis @ slope) <= _STEP_TOLERANCE)
    return bool(small_step or slope @ slope / 2 <= _GAIN_TOLERANCE * point.loss)
