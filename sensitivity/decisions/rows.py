"""Solving the many variations of an item that a decision needs, without compiling more."""

import functools
from collections.abc import Sequence

import jax
import numpy as np

from sensitivity.sweeps.api import batch
from sensitivity.sweeps.chunks import in_order, worker_count
from spotinv_jax import Params, Solution, Status
from spotinv_jax.extend import Engine, Model, Numeric, RowSolver, pose, solve_vectors


def _in_place(found: Solution | None, active: np.ndarray) -> Solution:
    """Spread the solutions of the `active` rows over all rows."""
    every = Solution(*np.full((6, active.size), np.nan))
    every.status[:] = Status.INVALID
    for whole, part in zip(jax.tree.leaves(every), jax.tree.leaves(found), strict=False):
        whole[active] = part
    return every


def one_by_one(model: str | Model, resolution: int) -> RowSolver:
    """Solve rows with the program of `gradients`, which a report has compiled already."""

    @functools.cache  # a decision needs today's policy several times
    def solve(item: tuple[float, ...], engine: Engine) -> Solution:
        found = solve_vectors(np.array(item), engine, resolution, True)
        return jax.tree.map(np.asarray, found).solution

    def solver(rows: Params, active: Numeric = True) -> Solution:
        problem = pose(rows, model)
        items, engine = problem.vectors(), problem.engine
        active = np.broadcast_to(active, len(items))
        chosen = [tuple(item) for item in items[active]]
        found = [*in_order(lambda i: solve(chosen[i], engine), range(len(chosen)), worker_count())]
        return _in_place(jax.tree.map(lambda *x: np.array(x), *found) if found else None, active)

    return solver


def in_batches(model: str | Model, wrt: Sequence[str], resolution: int) -> RowSolver:
    """Solve rows with the program of `batch` for `wrt`, which a table has compiled already."""

    def solver(rows: Params, active: Numeric = True) -> Solution:
        active = np.broadcast_to(active, rows.y_bar.shape)
        chosen = jax.tree.map(lambda x: np.broadcast_to(x, active.shape)[active], rows)
        return _in_place(batch(chosen, model, wrt, resolution=resolution).solution, active)

    return solver
