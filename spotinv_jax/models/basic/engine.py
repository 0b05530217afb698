"""The engine for a basic item: the paper's problem (2.5), solved numerically.

Newton's method finds the reorder curve on a coarse grid, then on one twice as fine.
The scheme is of second order, so a third of the difference between the two is both
the Richardson correction and a measure of the error. `docs/method.md` has the whole
argument.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spotinv_jax import newton
from spotinv_jax._core.domain import BUYING_AHEAD_ENDS, COMMON_CONSTRAINTS
from spotinv_jax.fields import BASIC_FIELDS
from spotinv_jax.model import Engine, Evaluation, Search, Values
from spotinv_jax.models.basic.area import least_area
from spotinv_jax.models.basic.cost import batching_cost, free_order_cost
from spotinv_jax.models.basic.fixed_policy import policy_cost
from spotinv_jax.models.basic.grid import Grid, build_grids
from spotinv_jax.models.basic.guess import find_scales, guess_policy
from spotinv_jax.models.basic.interpolation import lagrange, nearest
from spotinv_jax.models.basic.jacobian import area_and_jacobian
from spotinv_jax.models.basic.march import run_march
from spotinv_jax.models.basic.nodes import position_of
from spotinv_jax.models.basic.option import price_reach
from spotinv_jax.models.units import Theta, natural_params, natural_units
from spotinv_jax.solution import Status

_TOLERANCE = 1e-6
# The depths at which the curves are read, as multiples of the anchor.
_PROBES = np.array([1.0, 2.0, 0.75])


@jax.jit  # so that it is traced once, however often it is differentiated
def _area_equations(x: Array, problem: tuple[Theta, Grid]) -> tuple[Array, tuple[Array, ...]]:
    """Return the residuals at x = ln(s / guess), and what the march found on the way."""
    theta, grid = problem
    march = run_march(grid, theta.q, grid.s_guess * jnp.exp(x))
    area, S = least_area(grid, march.levels, march.h)
    return 1 + area / theta.K, (S, march.levels, march.h)


def _find_curve(theta: Theta, grid: Grid, start: Array) -> newton.Root:
    """Solve `_area_equations`, with their Jacobian worked out by hand."""

    def linearise(x: Array) -> tuple[Array, Array]:
        s = grid.s_guess * jnp.exp(x)
        area, jacobian = area_and_jacobian(grid, run_march(grid, theta.q, s))
        return 1 + area / theta.K, jacobian * s / theta.K

    return newton.find_root(linearise, start, _TOLERANCE)


def _refine(x: Array) -> Array:
    """Carry a coarse solution to the fine grid, which has a node before each of its."""
    before = jnp.concatenate([x[:1], x[:-1]])
    return jnp.stack([(before + x) / 2, x], axis=1).ravel()


def _search(theta: Theta, resolution: int) -> Search:
    scales = find_scales(theta)
    _, (small, large) = build_grids(scales, resolution)
    coarse = _find_curve(theta, small, jnp.zeros(resolution // 2))
    fine = _find_curve(theta, large, _refine(coarse.x))
    status = jnp.where(scales.depth > 0, Status.OK, Status.NO_ORDER)
    converged = coarse.converged & fine.converged
    status = jnp.where(converged, status, Status.NOT_CONVERGED)
    return Search((coarse, fine), status, coarse.steps + fine.steps)


def _evaluate_grid(
    theta: Theta, grid: Grid, root: newton.Root, stock: Array, at: Array
) -> tuple[tuple[Array, Array], Array]:
    """Return the nodes from which to interpolate x and S / guess at each probe, and cost."""
    x, residuals, (S, levels, h) = newton.implicit(_area_equations, root, (theta, grid))
    above = grid.position.size - x.size
    policy = jnp.repeat(jnp.stack([x, S / grid.S_guess]), _PROBES.size, axis=0)
    values = jnp.vstack(
        [jnp.pad(policy, ((0, 0), (above, 0))), batching_cost(grid, levels, h, stock)]
    )
    return nearest(grid.position, values, at, np.array(len(policy) * [above] + [0])), residuals


def _evaluate(theta: Theta, roots: tuple[newton.Root, ...], stock: Array) -> Evaluation:
    scales = find_scales(theta)
    nodes, grids = build_grids(scales, roots[-1].x.size)
    probes = nodes.anchor * _PROBES
    at = position_of(jnp.concatenate([probes, probes, scales.depth[None]]), nodes.width)
    (on_coarse, _), (on_fine, residuals) = (
        _evaluate_grid(theta, grid, root, stock, at)
        for grid, root in zip(grids, roots, strict=True)
    )
    positions, known = map(jnp.stack, zip(on_coarse, on_fine, strict=True))
    coarse, fine = lagrange(positions, known, at)
    correction = (fine - coarse) / 3
    (x, dx), (ratio, d_ratio), (cost, d_cost) = jnp.split(
        jnp.stack([fine + correction, correction]), [_PROBES.size, 2 * _PROBES.size], axis=1
    )

    # The anchor is today's depth, except very near the ceiling, where there are no
    # nodes. There x and S follow the line through the anchor and twice that depth.
    depth = jnp.where(scales.depth > 0, scales.depth, nodes.anchor)
    beyond = depth / nodes.anchor - 1
    s_guess, S_guess = guess_policy(scales, jnp.append(probes, depth))
    S, dS = S_guess[:-1] * ratio, S_guess[:-1] * d_ratio
    s = s_guess[-1] * jnp.exp(x[0] + beyond * (x[1] - x[0]))
    values = Values(s, S[0] + beyond * (S[1] - S[0]), cost[0] + free_order_cost(scales, stock))
    return Evaluation(values, _error_terms(s * dx, dS, d_cost), jnp.max(jnp.abs(residuals)))


def _error_terms(ds: Array, dS: Array, d_cost: Array) -> Values:
    """Turn the Richardson corrections at the probes into error terms.

    A correction can pass through zero where the error does not. So each level also
    counts the corrections at the neighbouring probes, and half of the other level's.
    """
    return Values(s=jnp.append(ds, dS[0] / 2), S=jnp.append(dS, ds[0] / 2), cost=d_cost)


def _ceiling(theta: Theta) -> Array:
    # The floor only keeps the square root differentiable; it is below rounding error.
    return price_reach(theta.mu, theta.variance + 1e-40).ceiling


BASIC = Engine(
    key="basic",
    fields=BASIC_FIELDS,
    constraints=(*COMMON_CONSTRAINTS, *BUYING_AHEAD_ENDS),
    prepare=lambda params, _: natural_params(params),
    units=natural_units,
    search=_search,
    evaluate=_evaluate,
    ceiling=_ceiling,
    policy_cost=policy_cost,
    precision=2e-6,
    block=8,
)
