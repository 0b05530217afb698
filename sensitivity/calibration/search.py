"""Steering the descents: where they start, in which basis they work, and when to stop."""

import dataclasses
from typing import NamedTuple

import numpy as np
import optax
from scipy.linalg import null_space
from scipy.optimize import nnls

from sensitivity.calibration.descent import by_lbfgs, by_optimiser
from sensitivity.calibration.objective import Objective, Point

# L-BFGS gets a fresh basis after this many evaluations.
_ROUND = 4
# After a round that stalls it gets this many, to leave room to backtrack further.
_LONG_ROUND = 24
# A fit has converged when a full Gauss-Newton step would move no coordinate further than
# the first of these, or would remove less than the second's share of the loss.
_STEP_TOLERANCE = 1e-8
_GAIN_TOLERANCE = 1e-8
# A round that removes less than this share of the loss has found a kink or a plateau.
_STALL = 1e-9
# How many random points to try, ever further out, for a start that answers every target.
_RESCUE_DRAWS = 60


class Descent(NamedTuple):
    """Where one descent ended, and whether no further progress was possible there."""

    point: Point
    converged: bool


@dataclasses.dataclass
class Fitter:
    """One calibration problem, with a count of the evaluations spent on it.

    A direction whose strength is below `loose` counts as unidentified.
    """

    objective: Objective
    optimiser: optax.GradientTransformation | None
    max_steps: int
    loose: float
    evaluations: int = 0

    def at(self, u: np.ndarray) -> Point:
        """Evaluate the nearest allowed point to `u`."""
        self.evaluations += 1
        return self.objective.at(u)

    def rescue(self, point: Point, rng: np.random.Generator) -> Point:
        """Look around `point` for one that answers more targets, since no slope leads there."""
        centre = point.u
        for radius in np.linspace(0.5, 3, _RESCUE_DRAWS):
            if not self.objective.unanswered(point):
                break
            trial = self.at(centre + radius * rng.standard_normal(centre.size))
            point = min(point, trial, key=self.objective.unanswered)
        return point

    def fit_from(self, point: Point, free: np.ndarray) -> Descent:
        """Descend from `point`, moving only the `free` coordinates."""
        steps_left = self.max_steps
        if self.optimiser is not None:
            basis = np.diag(free & informative(point)).astype(float)
            point, used = by_optimiser(self.optimiser, self.objective, point, basis, steps_left)
            self.evaluations += used
            return Descent(point, _is_stationary(point, self._basis(point, free)))
        budget = _ROUND
        while not _is_stationary(point, basis := self._basis(point, free)):
            if not steps_left:
                return Descent(point, False)
            before = point.loss
            point, used = by_lbfgs(self.objective, point, basis, min(budget, steps_left))
            self.evaluations, steps_left = self.evaluations + used, steps_left - used
            stalled = point.loss >= (1 - _STALL) * before
            if stalled and budget == _LONG_ROUND:
                return Descent(point, steps_left > 0)
            budget = _LONG_ROUND if stalled else _ROUND
        return Descent(point, True)

    def _basis(self, point: Point, free: np.ndarray) -> np.ndarray:
        """Return the directions worth moving in, scaled so that the loss is round.

        In this basis the first step of L-BFGS is a Gauss-Newton step. It leaves out
        what the targets cannot see, and keeps to the bounds that the descent pushes on.
        """
        basis = _whiten(point, np.eye(len(free))[:, free & informative(point)], self.loose)
        active_bounds = self.objective.coordinates.active_bounds(point.u, point.fields) @ basis
        if not active_bounds.size:
            return basis
        pressure, _ = nnls(active_bounds.T, -point.gradient @ basis)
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


def _is_stationary(point: Point, basis: np.ndarray) -> bool:
    slope = point.gradient @ basis
    small_step = np.all(np.abs(basis @ slope) <= _STEP_TOLERANCE)
    return bool(small_step or slope @ slope / 2 <= _GAIN_TOLERANCE * point.loss)
