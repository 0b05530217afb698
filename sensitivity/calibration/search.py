"""The search for the best fit, by descents of an optax optimiser."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Float, Scalar, UInt32
from scipy.linalg import null_space
from scipy.optimize import nnls

from sensitivity.calibration.objective import ByField, Objective, Point
from spotinv_jax.extend import compiled, in_float64

# Compiling an optimiser's update alone, although its line search may ask for the loss.
#
# The loss comes from the solver's own programs, and a compiled program that calls back to run
# another can deadlock. So the callback only looks in a table. If a point is not there, the update
# is thrown away, the point is solved and entered, and the update is run again. It is tiny beside a
# solve.

Vector = Float[np.ndarray, " direction"]
Traced = Float[Array, " direction"]
Update = Callable[[Vector, Any, Vector, float], tuple[Traced, Any]]
"""Takes the slope, the optimiser's state, the point and the loss. Gives a step and a new state."""

# This stands in for a loss that is not in the table. It is so low that any line search stops.
_UNKNOWN_LOSS = -1e100


def updater(
    optimiser: optax.GradientTransformation,
    loss_and_slope: Callable[[Vector], tuple[float, Vector]],
) -> Update:
    """Return the update of `optimiser`, for a loss that is worked out on the host."""
    table: dict[bytes, Float[np.ndarray, " 1+direction"]] = {}
    missing: list[bytes] = []

    # Numbers travel as pairs of 32-bit words. A callback runs on a thread of XLA's, where float64
    # may be switched off, and they would be rounded.
    def look_up(words: UInt32[Array, "direction 2"]) -> UInt32[np.ndarray, "1+direction 2"]:
        key = np.asarray(words).tobytes()
        if key not in table:
            missing.append(key)
        entry = table.get(key, np.append(_UNKNOWN_LOSS, np.zeros(len(words))))
        return entry.view(np.uint32).reshape(-1, 2)

    def from_table(z: Traced) -> tuple[Scalar, Traced]:
        result = jax.ShapeDtypeStruct((1 + z.size, 2), np.uint32)
        words = lax.bitcast_convert_type(z, np.uint32)
        words = jax.pure_callback(look_up, result, words, vmap_method="sequential")
        entry = lax.bitcast_convert_type(words, np.float64)
        return entry[0], entry[1:]

    @jax.custom_jvp
    def loss(z: Traced) -> Scalar:
        return from_table(z)[0]

    @loss.defjvp
    def rule(primals: tuple[Traced], tangents: tuple[Traced]) -> tuple[Scalar, Scalar]:
        value, slope = from_table(*primals)
        return value, jnp.dot(slope, *tangents)

    @jax.jit
    def attempt(slope: Traced, state: Any, z: Traced, value: Scalar) -> tuple[Traced, Any]:
        extras = {"value": value, "grad": slope, "value_fn": loss}
        return optax.with_extra_args_support(optimiser).update(slope, state, z, **extras)

    def update(slope: Vector, state: Any, z: Vector, value: float) -> tuple[Traced, Any]:
        table.clear()
        while True:
            missing.clear()
            result = jax.block_until_ready(attempt(slope, state, z, np.float64(value)))
            if not missing:
                return result
            # Any later point was chosen on the strength of the stand-in, so only the first counts.
            table[missing[0]] = np.append(*loss_and_slope(np.frombuffer(missing[0])))

    return update


# One descent by an optax optimiser, kept to points where the model has an answer.
#
# The loop runs on the host, around the engine's own programs, so no optimiser compiles a solver.
# It minimises over u = start + basis·z, and returns the best point and the evaluations used.

Basis = Float[np.ndarray, "fitted direction"]
InBasis = Float[np.ndarray, " direction"]

# The line search is the loop's own, which halves a step and knows when an answer is lost.
_LBFGS = optax.lbfgs(scale_init_precond=False, linesearch=None)
_lbfgs_program = compiled(versions=f" with optax {optax.__version__}")

# Both are lengths in the coordinates, in which 1 is a large change.
_LONGEST_STEP = 1.0
_SHORTEST_STEP = 1e-10


@_lbfgs_program
def _lbfgs_init(z: Float[Array, " direction"]) -> Any:
    return _LBFGS.init(z)


@_lbfgs_program
def _lbfgs_update(
    slope: Float[Array, " direction"], state: Any, z: Float[Array, " direction"]
) -> tuple[Float[Array, " direction"], Any]:
    return _LBFGS.update(slope, state, z)


def _length(step: ByField) -> float:
    return float(np.abs(step).max())


def _shortened(step: InBasis | Array, basis: Basis) -> InBasis:
    return np.asarray(step) / max(1.0, _length(basis @ np.asarray(step)) / _LONGEST_STEP)


@in_float64
def by_lbfgs(objective: Objective, start: Point, basis: Basis, budget: int) -> tuple[Point, int]:
    """Descend by L-BFGS, and halve any step that does not lower the loss.

    It stops early at a bound, or if it points uphill, so that the caller can choose a new basis.
    """
    # Zero columns give every basis one size, so that one program serves for all.
    basis = np.pad(basis, ((0, 0), (0, len(basis) - basis.shape[1])))
    z = np.zeros(len(basis))
    best = start
    used = 0
    state = _lbfgs_init(z)
    while True:
        slope = best.gradient @ basis
        proposed, state = _lbfgs_update(slope, state, z)
        step = _shortened(proposed, basis)
        on_bound = _length(best.u - start.u - basis @ z) > _SHORTEST_STEP
        if on_bound or step @ slope >= 0:
            return best, used
        while True:
            if used >= budget or not _length(basis @ step) > _SHORTEST_STEP:
                return best, used
            trial = objective.at(start.u + basis @ (z + step))
            used = used + 1
            if trial.loss < best.loss:
                break
            step = step / 2
        z = z + step
        best = trial


@in_float64
def by_optimiser(
    optimiser: optax.GradientTransformation,
    objective: Objective,
    start: Point,
    basis: Basis,
    budget: int,
) -> tuple[Point, int]:
    """Descend by the user's `optimiser`, and halve only a step that loses a target's answer."""
    z = np.zeros(basis.shape[1])
    current = start
    best = start
    used = 0
    state = optimiser.init(jnp.asarray(z))

    def loss_and_slope(z: InBasis) -> tuple[float, InBasis]:
        point = objective.at(start.u + basis @ z)
        return point.loss, point.gradient @ basis

    update = updater(optimiser, loss_and_slope)
    while used < budget and (slope := current.gradient @ basis).any():
        proposed, state = update(slope, state, z, current.loss)
        step = _shortened(proposed, basis)
        while used < budget:
            trial = objective.at(start.u + basis @ (z + step))
            used = used + 1
            best = trial if trial.loss < best.loss else best
            if objective.unanswered(trial) <= objective.unanswered(current):
                z = z + step
                current = trial
                break
            step = step / 2
    return best, used


# Steering the descents: where they start, in which basis they work, and when to stop.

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
            self.evaluations = self.evaluations + used
            steps_left = steps_left - used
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
