"""Solving the many variations of an item that a decision needs, without compiling more."""

import functools
from collections.abc import Sequence

import jax
import numpy as np

from sensitivity.sweeps.api import batch
from sensitivity.sweeps.chunks import in_order, worker_count
from spotinv_jax.model import Model
from spotinv_jax.models import engine_for
from spotinv_jax.params import Numeric, Params, from_vector
from spotinv_jax.precision import in_float64
from spotinv_jax.solution import Solution, Status
from spotinv_jax.solver import solve_items, stack_fields
from spotinv_jax.trigger import RowSolver


def flat_rows(params: Params, model: str = "optimal") -> Params:
    """Return the item with the fields that its engine takes, each as a flat array."""
    items = stack_fields(engine_for(params, model)[0])
    return from_vector(items.reshape(-1, items.shape[-1]).T)


def _in_place(found: Solution | None, active: np.ndarray) -> Solution:
    """Spread the solutions of the `active` rows over all rows."""
    every = Solution(*np.full((6, active.size), np.nan))
    every.status[:] = Status.INVALID
    for whole, part in zip(jax.tree.leaves(every), jax.tree.leaves(found), strict=False):
        whole[active] = part
    return every


def one_by_one(model: str, resolution: int) -> RowSolver:
    """Solve rows with the program of `gradients`, which a report has compiled already."""

    @functools.cache  # a decision needs today's policy several times
    def solve(item: tuple[float, ...], engine: Model) -> Solution:
        found = in_float64(solve_items)(np.array(item), engine, resolution, True)
        return jax.tree.map(np.asarray, found).solution

    def solver(rows: Params, active: Numeric = True) -> Solution:
        rows, engine = engine_for(rows, model)
        items = stack_fields(rows)
        active = np.broadcast_to(active, len(items))
        chosen = [tuple(item) for item in items[active]]
        found = [*in_order(lambda i: solve(chosen[i], engine), range(len(chosen)), worker_count())]
        return _in_place(jax.tree.map(lambda *x: np.array(x), *found) if found else None, active)

    return solver


def in_batches(model: str, wrt: Sequence[str], resolution: int) -> RowSolver:
    """Solve rows with the program of `batch` for `wrt`, which a table has compiled already."""

    def solver(rows: Params, active: Numeric = True) -> Solution:
        active = np.broadcast_to(active, rows.y_bar.shape)
        chosen = jax.tree.map(lambda x: np.broadcast_to(x, active.shape)[active], rows)
        return _in_place(batch(chosen, model, wrt, resolution=resolution).solution, active)

    return solver
