"""Theorem 1: the paper's policy once the price at the reorder time has been seen."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spotinv_jax import newton
from spotinv_jax._core.blocks import over_rows, rows_per_block
from spotinv_jax._core.compiling import compiled
from spotinv_jax._core.domain import Constraint
from spotinv_jax._core.problem import pose
from spotinv_jax._core.rows import finish_row, search_row
from spotinv_jax.model import Evaluation, Search, Values
from spotinv_jax.models import paper_equations as equations
from spotinv_jax.models.paper import PAPER, TOLERANCE
from spotinv_jax.models.units import BasicTheta
from spotinv_jax.params import Numeric, Params
from spotinv_jax.precision import as_float64, in_float64, is_traced
from spotinv_jax.solution import Solution, Status


@in_float64
def solve_at_observed_price(params: Params, y_s: Numeric) -> Solution:
    """Solve Theorem 1, equations (4.43) and (4.44), at the reorder-time price `y_s`.

    The system usually has two roots or none. This returns the one with the smaller S,
    as Lemma 4 asks, or the status `NO_SOLUTION`. The cost is (4.25) at S̄ and ȳ.
    With μ = α, this is the system of Remark 2.

    Parameters
    ----------
    params
        A basic item.
    y_s
        The price at the time of ordering.

    Returns
    -------
    Solution

    Raises
    ------
    ValueError
        If a single concrete item or price is invalid.
    """
    params, y_s = pose(params, "paper").checked().params, as_float64("y_s", y_s)
    if not is_traced(y_s) and y_s.ndim == 0 and not 0 < y_s < np.inf:
        raise ValueError(f"y_s is {y_s}, but must be finite and greater than 0.")
    return _solve(params, y_s)


def _scale(theta: BasicTheta, y_s: Array) -> Array:
    """Return the size of s that (4.43) gives to first order."""
    return theta.stock + (jnp.abs(y_s - theta.y) + theta.K) / jnp.maximum(1 - y_s, 0.01)


def _theorem_1(x: Array, problem: tuple[BasicTheta, Array, Array]) -> tuple[Array, None]:
    theta, y_s, scale = problem
    s, S = x * scale
    pasting = equations.observed_pasting(theta, s, S, y_s)
    return jnp.stack([pasting / scale, equations.observed_gap(theta, s, S, y_s) / scale**2]), None


def _solve_row(params: Params, y_s: Array) -> Solution:
    valid = (y_s > 0) & (y_s < np.inf) & (params.y_bar > 0) & (params.y_bar < np.inf)
    rise = jnp.where(valid, y_s, 1.0) / jnp.where(valid, params.y_bar, 1.0)

    def problem(theta: BasicTheta, rise: Array) -> tuple[BasicTheta, Array, Array]:
        return theta, rise * theta.y, lax.stop_gradient(_scale(theta, rise * theta.y))

    def search(theta: BasicTheta, resolution: int) -> Search:
        # (4.43) all but fixes s, and (4.44) is then convex in S. So Newton's method,
        # started from S = 0, climbs to the smaller root, where the gap is falling.
        args = _, y_s, scale = problem(theta, lax.stop_gradient(rise))
        s = (y_s - theta.y - theta.K - (theta.y + theta.q) * theta.stock) / (1 - y_s)
        start = jnp.stack([jnp.minimum(s / scale, 0.0), 0.0])
        root = newton.find_root(newton.by_autodiff(_theorem_1, args), start, TOLERANCE)
        is_smaller = root.inverse_jacobian[1, 1] < 0
        found = root.converged & is_smaller & (root.x[0] < 0) & (root.x[1] > 0)
        return Search(root, jnp.where(found, Status.OK, Status.NO_SOLUTION), root.steps)

    def evaluate(theta: BasicTheta, root: newton.Root, stock: Array) -> Evaluation:
        args = problem(theta, jnp.where(root.converged, rise, lax.stop_gradient(rise)))
        x, residuals, _ = newton.implicit(_theorem_1, root, args)
        s, S = x * args[-1]
        return Evaluation.exact(
            Values(s, S, equations.cost(theta, s, S, stock, theta.y)), residuals
        )

    constraints = (
        *PAPER.constraints,
        Constraint("y_bar", lambda _: valid, "paired with a valid y_s"),
    )
    engine = dataclasses.replace(PAPER, constraints=constraints, search=search, evaluate=evaluate)
    vector = jnp.stack(jax.tree.leaves(params))
    return finish_row(vector, search_row(vector, engine, 0), engine)[0]


@compiled(static_argnums=())
def _solve(params: Params, y_s: Array) -> Solution:
    return over_rows(lambda row: _solve_row(*row), (params, y_s), rows_per_block(PAPER.block))
