"""One descent by an optax optimiser, kept to points where the model has an answer.

The loop runs on the host, around the engine's own programs, so no optimiser compiles a solver.
It minimises over u = start + basis·z, and returns the best point and the evaluations used.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float

from sensitivity.calibration.coordinates import ByField
from sensitivity.calibration.objective import Objective, Point
from sensitivity.calibration.updates import updater
from spotinv_jax.extend import compiled, in_float64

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
    z, best, used = np.zeros(len(basis)), start, 0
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
            trial, used = objective.at(start.u + basis @ (z + step)), used + 1
            if trial.loss < best.loss:
                break
            step = step / 2
        z, best = z + step, trial


@in_float64
def by_optimiser(
    optimiser: optax.GradientTransformation,
    objective: Objective,
    start: Point,
    basis: Basis,
    budget: int,
) -> tuple[Point, int]:
    """Descend by the user's `optimiser`, and halve only a step that loses a target's answer."""
    z, current, best, used = np.zeros(basis.shape[1]), start, start, 0
    state = optimiser.init(jnp.asarray(z))

    def loss_and_slope(z: InBasis) -> tuple[float, InBasis]:
        point = objective.at(start.u + basis @ z)
        return point.loss, point.gradient @ basis

    update = updater(optimiser, loss_and_slope)
    while used < budget and (slope := current.gradient @ basis).any():
        proposed, state = update(slope, state, z, current.loss)
        step = _shortened(proposed, basis)
        while used < budget:
            trial, used = objective.at(start.u + basis @ (z + step)), used + 1
            best = trial if trial.loss < best.loss else best
            if objective.unanswered(trial) <= objective.unanswered(current):
                z, current = z + step, trial
                break
            step = step / 2
    return best, used
