"""Theorem 1: the paper's policy once the price at the reorder time has been seen."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spotinv_jax import newton
from spotinv_jax.compiling import compiled, over_rows
from spotinv_jax.domain import Rule
from spotinv_jax.model import Reading, Search, Values
from spotinv_jax.models import checked_engine
from spotinv_jax.models import paper_equations as equations
from spotinv_jax.models.paper import PAPER, TOLERANCE
from spotinv_jax.params import Numeric, Params
from spotinv_jax.precision import as_float64, in_float64, is_traced
from spotinv_jax.rows import solve_row
from spotinv_jax.solution import Solution, Status
from spotinv_jax.units import Item


@in_float64
def solve_at_observed_price(params: Params, y_s: Numeric) -> Solution:
    """Solve Theorem 1, equations (4.43) and (4.44), at the reorder-time price `y_s`.

    The system usually has two roots or none. This returns the one with the smaller S,
    as Lemma 4 asks, or the status `NO_SOLUTION`. The cost is (4.25) at S̄ and ȳ.
    With μ = α, this is the system of Remark 2.
    """
    (params, _), y_s = checked_engine(params, PAPER.name), as_float64("y_s", y_s)
    if not is_traced(y_s) and y_s.ndim == 0 and not 0 < y_s < np.inf:
        raise ValueError(f"y_s is {y_s}, but must be finite and greater than 0.")
    return _solve(params, y_s)


def _scale(item: Item, y_s: Array) -> Array:
    """Return the size of s that (4.43) gives to first order."""
    return item.stock + (jnp.abs(y_s - item.y) + item.K) / jnp.maximum(1 - y_s, 0.01)


def _theorem_1(x: Array, problem: tuple[Item, Array, Array]) -> tuple[Array, None]:
    item, y_s, scale = problem
    s, S = x * scale
    pasting = equations.observed_pasting(item, s, S, y_s)
    return jnp.stack([pasting / scale, equations.observed_gap(item, s, S, y_s) / scale**2]), None


def _solve_row(params: Params, y_s: Array) -> Solution:
    valid = (y_s > 0) & (y_s < np.inf) & (params.y_bar > 0) & (params.y_bar < np.inf)
    rise = jnp.where(valid, y_s, 1.0) / jnp.where(valid, params.y_bar, 1.0)

    def problem(item: Item, rise: Array) -> tuple[Item, Array, Array]:
        return item, rise * item.y, lax.stop_gradient(_scale(item, rise * item.y))

    def search(item: Item, resolution: int) -> Search:
        # (4.43) all but fixes s, and (4.44) is then convex in S. So Newton's method,
        # started from S = 0, climbs to the smaller root, where the gap is falling.
        args = _, y_s, scale = problem(item, lax.stop_gradient(rise))
        s = (y_s - item.y - item.K - (item.y + item.q) * item.stock) / (1 - y_s)
        start = jnp.stack([jnp.minimum(s / scale, 0.0), 0.0])
        root = newton.find_root(newton.by_autodiff(_theorem_1, args), start, TOLERANCE)
        is_smaller = root.inverse_jacobian[1, 1] < 0
        found = root.converged & is_smaller & (root.x[0] < 0) & (root.x[1] > 0)
        return Search((root,), jnp.where(found, Status.OK, Status.NO_SOLUTION))

    def read(item: Item, roots: tuple[newton.Root, ...], stock: Array) -> Reading:
        args = problem(item, jnp.where(roots[0].converged, rise, lax.stop_gradient(rise)))
        x, residuals, _ = newton.implicit(_theorem_1, roots[0], args)
        s, S = x * args[-1]
        return Reading.exact(Values(s, S, equations.cost(item, s, S, stock, item.y)), residuals)

    rules = (*PAPER.rules, Rule("y_bar", lambda _: valid, "paired with a valid y_s"))
    model = dataclasses.replace(PAPER, rules=rules, search=search, read=read)
    return solve_row(params, model, 0)[0]


@compiled(static_argnums=())
def _solve(params: Params, y_s: Array) -> Solution:
    return over_rows(lambda row: _solve_row(*row), (params, y_s), PAPER.block)
