"""The engine for a general item.

As for a basic item, the answer is extrapolated from two grids, and the size of that
correction measures the error. `docs/method.md` has the whole argument.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spotinv_jax import newton
from spotinv_jax._core.domain import BUYING_AHEAD_ENDS, COMMON_CONSTRAINTS
from spotinv_jax.fields import GENERAL_FIELDS
from spotinv_jax.model import Engine, Evaluation, Search, Values
from spotinv_jax.models.general.ceiling import ceiling, demand_cost, find_ceiling, log_ceiling
from spotinv_jax.models.general.equations import Grid, build_grid
from spotinv_jax.models.general.fixed_policy import policy_cost
from spotinv_jax.models.general.interpolation import (
    at_stock,
    committed_cost,
    reorder_points,
    total_cost,
    where_flat,
)
from spotinv_jax.models.general.levels import room
from spotinv_jax.models.general.march import follow
from spotinv_jax.models.general.search import Solved, least_w, solve_grids
from spotinv_jax.models.units import (
    GeneralTheta,
    natural_general_params,
    natural_units,
)
from spotinv_jax.solution import Status

# Working memory over the square of the resolution, and what each derivative adds to that.
_BYTES, _BYTES_EACH = 4000, 2800


class _Today(NamedTuple):
    """What a march says at today's price, and the v from which to carry it higher."""

    s: Array
    S: Array
    shared_errors: Array
    w: Array
    v_top: Array


def _search(theta: GeneralTheta, resolution: int) -> Search:
    limit = find_ceiling(theta)
    coarse, fine = solve_grids(theta, limit.x[0], resolution)
    today = fine.scale.size // 2
    # Within the grid's error of the ceiling, s is below every level.
    orders = (jnp.log(theta.price.y) < limit.x[0]) & (fine.curves.s[today] > -jnp.inf)
    out_of_levels = (fine.policy.best[today] == len(fine.policy.march.w) - 1) & ~room(theta)[1]
    converged = limit.converged & coarse.root.converged & fine.root.converged & ~out_of_levels
    status = jnp.where(orders, Status.OK, Status.NO_ORDER)
    status = jnp.where(converged, status, Status.NOT_CONVERGED)
    return Search((coarse, fine, limit), status, coarse.steps + fine.steps)


def _shared_errors(grid: Grid, s: Array, orders: Array) -> Array:
    """Return two errors in today's s that both grids may share, so that their difference hides.

    One is its mean distance from the nearest level. The other is how far it lies off the
    line between its neighbours.
    """
    near = slice(grid.today - 1, grid.today + 2)
    cheaper, here, dearer = s[near]
    step = jnp.sum(jnp.where((grid.x[:-1] < here) & (here <= grid.x[1:]), jnp.diff(grid.x), 0.0))
    return jnp.stack([step / 4, jnp.where(orders[near].all(), here - (cheaper + dearer) / 2, 0.0)])


@jax.jit  # so that it is traced once, however often it is differentiated
def _equations(x: Array, problem: tuple[Grid, Solved]) -> tuple[Array, _Today]:
    """Return the residuals that `solve_grids` brought to zero, and the results there."""
    grid, solved = problem
    levels = grid.at(solved.scale * x)
    march = follow(grid.chain, levels, solved.policy.march)
    least, S = least_w(grid, solved.layout, march.w, solved.policy)
    s, orders = reorder_points(grid, levels, march)
    w, first = march.w[:, grid.today], solved.layout.below.size
    S = where_flat(grid.x[first:], w[first:], S[grid.today])
    today = _Today(s[grid.today], S, _shared_errors(grid, s, orders), w, march.v[-1])
    return 1 + least / grid.chain.K, today


def _evaluate_grid(theta: GeneralTheta, solved: Solved, stock: Array) -> tuple[Array, Array, Array]:
    grid, option = build_grid(theta, solved.layout, solved.option)
    x, residuals, today = newton.implicit(_equations, solved.root, (grid, solved))
    rate = solved.scale * x
    w = today.w.at[0].add(-theta.demand.lump * option.w[0, grid.today])  # it was a lump lower
    w = at_stock(theta, grid, rate, w, today.v_top, stock, solved.layout.below.size)
    # Most of the grid's error is in the cost with free orders, so take that out.
    rest = total_cost(theta, grid, rate - option.w[0], w, stock)
    return jnp.stack([today.s, today.S, rest]), today.shared_errors, jnp.abs(residuals[grid.today])


def _evaluate(
    theta: GeneralTheta, roots: tuple[Solved, Solved, newton.Root], stock: Array
) -> Evaluation:
    *grids, limit = roots
    (coarse, *_), (fine, shared_errors, residual) = (
        _evaluate_grid(theta, solved, stock) for solved in grids
    )
    ds, dS, d_cost = (fine - coarse) / 3
    s, S, rest = fine
    cost = rest + demand_cost(theta, log_ceiling(theta, limit)) + committed_cost(theta, stock)

    # The corrections are held fixed in derivatives: they would only add the coarse grid's
    # noise. Next to the ceiling the grids disagree wildly, and s is not corrected at all.
    frozen, order = lax.stop_gradient, S - s
    s += order * frozen(ds / order / (1 + (10 * ds / order) ** 4))
    corrected, highest = S + order * frozen(dS / order), theta.L + theta.capacity
    S = jnp.where((highest < S) | (highest < corrected), highest, corrected)
    s = S - jnp.abs(S - s)  # an order may be smaller than the grid's error
    values = Values(s, S, cost * frozen(1 + d_cost / cost))
    # A correction can pass through zero where the error does not, so each level also
    # counts a part of the other's.
    terms = Values(
        jnp.array([2 * ds, dS, *shared_errors]), jnp.array([2 * dS, ds, 0, 0]), 2 * d_cost[None]
    )
    return Evaluation(values, terms, residual)


GENERAL = Engine(
    key="general",
    fields=GENERAL_FIELDS,
    constraints=(*COMMON_CONSTRAINTS, *BUYING_AHEAD_ENDS),
    prepare=lambda params, _: natural_general_params(params),
    units=natural_units,
    search=_search,
    evaluate=_evaluate,
    ceiling=ceiling,
    policy_cost=policy_cost,
    precision=5e-5,
    block=1,
    memory=lambda resolution, derivatives: resolution**2 * (_BYTES + _BYTES_EACH * derivatives),
    difference_step=0.03,
)
