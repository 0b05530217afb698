"""The `optimal` model: the paper's problem (2.5), solved numerically.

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
from spotinv_jax.domain import BUYING_AHEAD_ENDS, COMMON_RULES
from spotinv_jax.model import Model, Reading, Search, Values
from spotinv_jax.models.optimal.area import least_area
from spotinv_jax.models.optimal.cost import batching_cost, free_order_cost
from spotinv_jax.models.optimal.grid import Grid, build_grids
from spotinv_jax.models.optimal.guess import guess_policy, sketch_item
from spotinv_jax.models.optimal.interpolation import lagrange, nearest
from spotinv_jax.models.optimal.jacobian import area_and_jacobian
from spotinv_jax.models.optimal.nodes import position_of
from spotinv_jax.models.optimal.option import price_reach
from spotinv_jax.models.optimal.rule import rule_cost
from spotinv_jax.models.optimal.sweep import run_sweep
from spotinv_jax.solution import Status
from spotinv_jax.units import Item

_TOLERANCE = 1e-6
# The depths at which the curves are read, as multiples of the anchor.
_PROBES = np.array([1.0, 2.0, 0.75])


@jax.jit  # so that it is traced once, however often it is differentiated
def _area_equations(x: Array, problem: tuple[Item, Grid]) -> tuple[Array, tuple[Array, ...]]:
    """Return the residuals at x = ln(s / guess), and what the sweep found on the way."""
    item, grid = problem
    sweep = run_sweep(grid, item.q, grid.s_guess * jnp.exp(x))
    area, S = least_area(grid, sweep.levels, sweep.h)
    return 1 + area / item.K, (S, sweep.levels, sweep.h)


def _find_curve(item: Item, grid: Grid, start: Array) -> newton.Root:
    """Solve `_area_equations`, with their Jacobian worked out by hand."""

    def linearise(x: Array) -> tuple[Array, Array]:
        s = grid.s_guess * jnp.exp(x)
        area, jacobian = area_and_jacobian(grid, run_sweep(grid, item.q, s))
        return 1 + area / item.K, jacobian * s / item.K

    return newton.find_root(linearise, start, _TOLERANCE)


def _refine(x: Array) -> Array:
    """Carry a coarse solution to the fine grid, which has a node before each of its."""
    before = jnp.concatenate([x[:1], x[:-1]])
    return jnp.stack([(before + x) / 2, x], axis=1).ravel()


def _search(item: Item, resolution: int) -> Search:
    sketch = sketch_item(item)
    _, (small, large) = build_grids(sketch, resolution)
    coarse = _find_curve(item, small, jnp.zeros(resolution // 2))
    fine = _find_curve(item, large, _refine(coarse.x))
    status = jnp.where(sketch.depth > 0, Status.OK, Status.NO_ORDER)
    converged = coarse.converged & fine.converged
    return Search((coarse, fine), jnp.where(converged, status, Status.NOT_CONVERGED))


def _read_grid(
    item: Item, grid: Grid, root: newton.Root, stock: Array, at: Array
) -> tuple[tuple[Array, Array], Array]:
    """Return the nodes from which to interpolate x and S / guess at each probe, and cost."""
    x, residuals, (S, levels, h) = newton.implicit(_area_equations, root, (item, grid))
    above = grid.position.size - x.size
    policy = jnp.repeat(jnp.stack([x, S / grid.S_guess]), _PROBES.size, axis=0)
    values = jnp.vstack(
        [jnp.pad(policy, ((0, 0), (above, 0))), batching_cost(grid, levels, h, stock)]
    )
    return nearest(grid.position, values, at, np.array(len(policy) * [above] + [0])), residuals


def _read(item: Item, roots: tuple[newton.Root, ...], stock: Array) -> Reading:
    sketch = sketch_item(item)
    nodes, grids = build_grids(sketch, roots[-1].x.size)
    probes = nodes.anchor * _PROBES
    at = position_of(jnp.concatenate([probes, probes, sketch.depth[None]]), nodes.width)
    (on_coarse, _), (on_fine, residuals) = (
        _read_grid(item, grid, root, stock, at) for grid, root in zip(grids, roots, strict=True)
    )
    positions, known = map(jnp.stack, zip(on_coarse, on_fine, strict=True))
    coarse, fine = lagrange(positions, known, at)
    correction = (fine - coarse) / 3
    (x, dx), (ratio, d_ratio), (cost, d_cost) = jnp.split(
        jnp.stack([fine + correction, correction]), [_PROBES.size, 2 * _PROBES.size], axis=1
    )

    # The anchor is today's depth, except very near the ceiling, where there are no
    # nodes. There x and S follow the line through the anchor and twice that depth.
    depth = jnp.where(sketch.depth > 0, sketch.depth, nodes.anchor)
    beyond = depth / nodes.anchor - 1
    s_guess, S_guess = guess_policy(sketch, jnp.append(probes, depth))
    S, dS = S_guess[:-1] * ratio, S_guess[:-1] * d_ratio
    s = s_guess[-1] * jnp.exp(x[0] + beyond * (x[1] - x[0]))
    values = Values(s, S[0] + beyond * (S[1] - S[0]), cost[0] + free_order_cost(sketch, stock))
    return Reading(values, _error_signs(s * dx, dS, d_cost), jnp.max(jnp.abs(residuals)))


def _error_signs(ds: Array, dS: Array, d_cost: Array) -> Values:
    """Turn the Richardson corrections at the probes into signs of error.

    A correction can pass through zero where the error does not. So each level also
    counts the corrections at the neighbouring probes, and half of the other level's.
    """
    return Values(s=jnp.append(ds, dS[0] / 2), S=jnp.append(dS, ds[0] / 2), cost=d_cost)


def _ceiling(item: Item) -> Array:
    # The floor only keeps the square root differentiable; it is below rounding error.
    return price_reach(item.mu, item.variance + 1e-40).ceiling


BASIC = Model(
    name="optimal",
    summary=(
        "the paper's problem (2.5), solved numerically. It buys ahead when the price is "
        "expected to rise, and its cost counts that rise. Volatility lowers the cost, since "
        "orders can wait out a high price, but far below the price ceiling it hardly moves "
        "the policy. Use this one for decisions."
    ),
    rules=(*COMMON_RULES, *BUYING_AHEAD_ENDS),
    search=_search,
    read=_read,
    ceiling=_ceiling,
    ignores={},
    minimises_cost=True,
    precision=2e-6,
    block=8,
    rule_cost=rule_cost,
)
