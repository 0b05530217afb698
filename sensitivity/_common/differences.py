"""Finite differences in one field, up to the edges of its range."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from spotinv_jax.extend import Problem, Results, solve_vectors


def solved_after(problem: Problem, name: str, change: float) -> Results:
    """Solve one item after a `change` in one field, with the program of `gradients`."""
    moved = problem.replace(**{name: getattr(problem.params, name) + change})
    found = solve_vectors(moved.vectors(), moved.engine, moved.resolution, True)
    return jax.tree.map(np.asarray, found)


def difference(
    after: Callable[[float], Float[np.ndarray, " output"]], length: float
) -> Float[np.ndarray, " output"]:
    """Return the slopes of ``after(change)`` at no change, by central differences.

    Where one side is NaN, as beyond the domain or the ceiling, two steps to the other are used.
    """
    up, down = after(length), after(-length)
    slope = (up - down) / (2 * length)
    for near, far_side, step in ((up, down, length), (down, up, -length)):
        if (only := np.isnan(far_side) & ~np.isnan(near)).any():
            one_sided = (4 * near - 3 * after(0.0) - after(2 * step)) / (2 * step)
            slope = np.where(only, one_sided, slope)
    return slope
