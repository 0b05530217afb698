"""The compiled loop: an optax optimiser, kept to points where the model has an answer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from sensitivity.calibration.coordinates import Coordinates
from sensitivity.calibration.targets import Targets
from spotinv_jax.extend import (
    Engine,
    Numeric,
    compiled,
    in_float64,
    over_vectors,
    solve_with_derivatives,
)

# The loop supplies the line search, so that the solver is compiled once, not three times.
_LBFGS = optax.lbfgs(scale_init_precond=False, linesearch=None)

NO_ANSWER = 50.0
"""The residual of a target for which the model has no value. No real one is as large."""

_MAX_STEP = 1.0
_SMALLEST_STEP = 1e-10


class Objective(NamedTuple):
    """The arrays that define a fit."""

    targets: Targets
    coordinates: Coordinates


class Point(NamedTuple):
    """The fit at one point. Arrays are [row, output], then coordinate.

    A residual is asinh((fitted - target) / scale), times the root of its weight. That is
    the plain relative misfit when small, and it tames s as it runs off near the ceiling.
    """

    u: Numeric
    fields: Numeric
    fitted: Numeric
    residual: Numeric
    residual_error: Numeric
    jacobian: Numeric
    jacobian_error: Numeric

    @property
    def loss(self) -> Numeric:
        """Half the sum of squared residuals."""
        return (self.residual**2).sum() / 2


def _evaluate(u: Array, objective: Objective, engine: Engine, resolution: int) -> Point:
    targets, coordinates = objective
    u, fields = coordinates.project(u)
    chosen = coordinates.directions
    vectors = jnp.where(chosen.any(axis=0), fields @ chosen, targets.vectors)
    directions = coordinates.rates(u, fields)[:, None] * chosen
    found = over_vectors(
        lambda row: solve_with_derivatives(row, directions, engine, resolution),
        vectors,
        engine.block,
    )

    misfit = (found.value - targets.value) / targets.scale
    answered = jnp.isfinite(misfit) & jnp.all(jnp.isfinite(found.jacobian), axis=-1)
    root_weight = jnp.sqrt(targets.weight)
    slope = root_weight / targets.scale / jnp.hypot(1, misfit)

    def chained(matrix: Array) -> Array:
        return jnp.where(answered[..., None], slope[..., None] * matrix, 0.0)

    return Point(
        u=u,
        fields=fields,
        fitted=found.value,
        residual=root_weight * jnp.where(answered, jnp.arcsinh(misfit), NO_ANSWER),
        residual_error=jnp.where(answered, slope * found.value_error, 0.0),
        jacobian=chained(found.jacobian),
        jacobian_error=chained(found.jacobian_error),
    )


class _State(NamedTuple):
    z: Array
    step: Array
    optimiser: Any
    current: Point
    best: Point
    evaluations: Array
    done: Array


@in_float64
@compiled(static_argnums=(4, 5, 6), versions=f" with optax {optax.__version__}")
def descend(
    start: Array,
    basis: Array,
    budget: Array,
    objective: Objective,
    engine: Engine,
    resolution: int,
    chosen: optax.GradientTransformation | None,
) -> tuple[Point, Array]:
    """Minimise over u = start + basis·z. Return the best point and the evaluations used.

    A budget of 1 just evaluates `start`. A step is halved if it loses a target's answer,
    or, for the L-BFGS that is used if none is `chosen`, if it does not lower the loss.
    """
    ours = chosen is None
    optimiser = optax.with_extra_args_support(chosen or _LBFGS)
    evaluate = jax.jit(lambda z: _evaluate(start + basis @ z, objective, engine, resolution))

    def slope_at(point: Point) -> Array:
        return jnp.einsum("ro,rok->k", point.residual, point.jacobian) @ basis

    @jax.custom_jvp
    def loss(z: Array) -> Array:  # for optimisers that bring their own line search
        return evaluate(z).loss

    @loss.defjvp
    def loss_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        point = evaluate(*primals)
        return point.loss, slope_at(point) @ tangents[0]

    def unanswered(point: Point) -> Array:
        return jnp.sum(jnp.isnan(point.fitted) & (objective.targets.weight > 0))

    def advance(state: _State) -> _State:
        z, first = state.z + state.step, state.evaluations == 0
        trial = evaluate(z)
        improves = first | (trial.loss < state.best.loss)
        accept = improves if ours else first | (unanswered(trial) <= unanswered(state.current))

        slope = slope_at(trial)
        step, updated = optimiser.update(
            slope, state.optimiser, z, value=trial.loss, grad=slope, value_fn=loss
        )
        step /= jnp.maximum(1, jnp.max(jnp.abs(basis @ step)) / _MAX_STEP)
        moved = state._replace(z=z, step=step, optimiser=updated, current=trial)
        state = _select(accept, moved, state._replace(step=state.step / 2))

        # L-BFGS starts afresh, with a new basis, once it meets a bound or points uphill.
        restart = jnp.any(jnp.abs(trial.u - start - basis @ z) > _SMALLEST_STEP) | (
            step @ slope >= 0
        )
        stalled = ~(jnp.max(jnp.abs(basis @ state.step)) > _SMALLEST_STEP)
        return state._replace(
            best=_select(improves, trial, state.best),
            evaluations=state.evaluations + 1,
            done=stalled | (accept & restart) if ours else jnp.all(slope == 0) & accept,
        )

    zero = jnp.zeros_like(start)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, zero))
    first = _State(zero, zero, optimiser.init(zero), blank, blank, jnp.int32(0), jnp.asarray(False))
    last = lax.while_loop(lambda state: ~state.done & (state.evaluations < budget), advance, first)
    return last.best, last.evaluations


def _select(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
