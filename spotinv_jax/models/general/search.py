"""Newton's method for the rate of cost Γ(y), on one grid after another.

Γ is right when an order just pays for itself at every price: K + min w = 0. This is
policy iteration. The unknown is (Γ - y) / scale, in which the large cost of the units
themselves has been cancelled by hand.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spotinv_jax import newton
from spotinv_jax.models.general.equations import Grid, build_grid
from spotinv_jax.models.general.guess import Curves, carrying_rates, guess_policy
from spotinv_jax.models.general.levels import Focus, Layout, positions, step_counts, stock_levels
from spotinv_jax.models.general.nodes import cell_count, price_offsets
from spotinv_jax.models.general.reading import lowest, reorder_points
from spotinv_jax.models.general.sweep import Sweep, run_sweep, source_jacobian
from spotinv_jax.params import Numeric
from spotinv_jax.units import GeneralItem

_TOLERANCE = 1e-8
# The coarse passes before the last only find out where s and S lie.
_COARSE_TOLERANCES = np.array([1e-2, 1e-3, _TOLERANCE])
# A source so large that an order is placed, whatever the rest of the equation says.
_PROHIBITIVE = 1e30
# Where an order spans few levels, a cubic through them overshoots, and Newton's method
# can cycle. So trust in it grows from none to full over this range of steps in an order.
_FEW_STEPS = (2.0, 4.0)
# From this step on, a node whose cost still overshoots has its trust halved.
_PATIENCE = 8


class Policy(NamedTuple):
    """What one Newton step passes to the next.

    Attributes
    ----------
    best
        The level nearest to each node's S. The next sweep may order only below it.
    trust
        How far each node may look between levels for its least w.
    steps
        The steps so far. The first sweep follows `s` and `best`, and so finds their cost.
    """

    s: Array
    best: Array
    trust: Array
    steps: Array
    sweep: Sweep


class Solved(NamedTuple):
    """One grid's layout, with the scale of its unknowns, their root, and the policy there."""

    layout: Layout
    option: Sweep
    scale: Array
    root: newton.Root
    policy: Policy
    curves: Curves

    @property
    def steps(self) -> Array:
        """Newton's steps on this grid."""
        return self.root.steps


def least_w(grid: Grid, layout: Layout, w: Array, policy: Policy) -> tuple[Array, Array]:
    """Return the least w from the anchor up, and the level S that gives it."""
    first = layout.below.size
    return lowest(grid.x[first:], w[first:], policy.best - first, policy.trust)


def _scale(item: GeneralItem, offsets: Array) -> Array:
    """Return a change in Γ that matters, at each node."""
    y = item.price.y * jnp.exp(offsets)
    owing, holding = carrying_rates(item, y)
    return jnp.sqrt(2 * item.K / (1 / owing + 1 / holding)) * (1 + 10 * offsets**2) + 1e-2 * y


def _solve_grid(
    item: GeneralItem, layout: Layout, start: Curves, trust: Array, tolerance: Array | float
) -> Solved:
    (grid, option), scale = build_grid(item, layout, None), _scale(item, layout.offsets)
    x, index = grid.x[:, None], np.arange(grid.x.size)[:, None]
    holds_S = index >= layout.below.size

    def linearise(unknowns: Array, last: Policy) -> tuple[Array, Array, Policy]:
        levels, given = grid.at(scale * unknowns), last.steps == 0
        may_order = levels.may_order & (index < last.best) & ((x <= last.s) | ~given)
        levels = levels._replace(
            source=jnp.where(may_order & given, _PROHIBITIVE, levels.source), may_order=may_order
        )
        sweep = run_sweep(grid.chain, levels)
        ordering = sweep.waiting & (sweep.w > -1e-9 * item.K)
        best = jnp.argmin(jnp.where(holds_S & ~ordering, sweep.w, jnp.inf), axis=0)
        overshot = (last.steps >= _PATIENCE) & (jnp.min(sweep.w, axis=0) > -0.9 * item.K)
        policy = Policy(
            s=last.s,
            best=jnp.where(given, last.best, best),
            trust=jnp.where(overshot, last.trust / 2, last.trust),
            steps=last.steps + 1,
            sweep=sweep,
        )
        least, pull_back = jax.vjp(lambda w: least_w(grid, layout, w, policy)[0], sweep.w)
        jacobian = source_jacobian(grid.chain, levels, sweep, *pull_back(jnp.ones_like(least)))
        return 1 + least / item.K, -jacobian * scale / item.K, policy

    nearest = jnp.argmin(jnp.where(holds_S, jnp.abs(x - start.S), jnp.inf), axis=0)
    blank = jnp.zeros_like(grid.levels.source)
    first = Policy(start.s, nearest, trust, jnp.int32(0), Sweep(blank, blank, blank > 0))
    root, policy = newton.iterate_policy(linearise, jnp.zeros_like(scale), first, tolerance)
    s, orders = reorder_points(grid, grid.at(scale * root.x), policy.sweep)
    _, S = least_w(grid, layout, policy.sweep.w, policy)
    return Solved(layout, option, scale, root, policy, Curves(jnp.where(orders, s, -jnp.inf), S))


def _trust(item: GeneralItem, layout: Layout, known: Curves) -> Array:
    x = positions(item, layout)[:, None]
    passed = jnp.clip((jnp.stack(known)[:, None] - x[:-1]) / jnp.diff(x, axis=0), 0, 1)
    few, enough = _FEW_STEPS
    return jnp.clip((jnp.sum(passed[1] - passed[0], axis=0) - few) / (enough - few), 0, 1)


def _focus(curves: Curves, otherwise: Focus) -> Focus:
    today = curves.s.size // 2
    s = jnp.maximum(curves.s[today - 1 : today + 2], -_PROHIBITIVE)
    step, highest = jnp.min(jnp.abs(jnp.diff(s))), jnp.max(curves.S[today // 2 :])
    found = Focus(s[1], s[1] + jnp.abs(curves.S[today] - s[1]), step, highest)
    return jax.tree.map(
        lambda new, old: jnp.where(s[1] > -_PROHIBITIVE, new, old), found, otherwise
    )


def _refine(values: Array) -> Array:
    """Carry values at the nodes to the grid with a node between each two."""
    between = (values + jnp.append(values[1:], 0.0)) / 2
    return jnp.stack([values, between], axis=1).ravel()[:-1]


def solve_grids(item: GeneralItem, log_ceiling: Array, resolution: int) -> tuple[Solved, Solved]:
    """Return the solutions on a coarse grid, and on one twice as fine."""
    offsets = price_offsets(item, log_ceiling, cell_count(resolution))
    y = item.price.y * jnp.exp(offsets[::2])
    s, S = guess_policy(item, y)
    today = y.size // 2
    vague = (S[today] - s[today]) / 4 + item.demand.spread(item.L)
    first = (
        Focus(s[today], S[today], vague, jnp.inf),
        Curves(jnp.where(jnp.log(y) < log_ceiling, s, -jnp.inf), S),
    )

    def coarse_pass(carry: tuple, tolerance: Numeric) -> tuple[tuple, tuple]:
        focus, start = carry
        levels = stock_levels(item, focus, *step_counts(resolution))
        layout = Layout(offsets, *levels, log_ceiling - jnp.log(item.price.y))
        guessed = tolerance == _COARSE_TOLERANCES[0]
        trust = ~guessed * _trust(item, layout.coarser(), start)
        solved = _solve_grid(item, layout.coarser(), start, trust, tolerance)
        return (_focus(solved.curves, focus), solved.curves), (layout, solved)

    _, passes = lax.scan(coarse_pass, first, _COARSE_TOLERANCES)
    layout, coarse = jax.tree.map(lambda each: each[-1], passes)
    start, trust = jax.tree.map(_refine, (coarse.curves, coarse.policy.trust))
    fine = _solve_grid(item, layout, start, trust, _TOLERANCE)
    return coarse._replace(root=coarse.root._replace(steps=passes[1].steps.sum())), fine
