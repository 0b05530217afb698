"""Following a policy from a stock that lies between the levels of its lattice."""

import numpy as np
from jaxtyping import Bool, Float, Int

from spotinv_jax.models.dated.theta import Terms
from spotinv_jax.params import Numeric

# Two sizes are the same if they differ by less than this share of a step.
_SAME = 1e-6


def order_between_levels(
    levels: Float[np.ndarray, " level"],
    sizes: Float[np.ndarray, "node level"],
    node: Int[Numeric, "*path"],
    stock: Float[Numeric, "*path"],
    terms: Terms,
    room: Float[Numeric, "*path"],
    jumps: Float[np.ndarray, " jump"],
) -> Float[np.ndarray, "*path"]:
    """Return the order from each `stock`, given the `sizes` of those from the `levels`.

    The nearest level decides. If its order has the same size as a neighbour's, a limit holds it,
    and that size is kept. Otherwise its end is kept, short of crossing a jump in the cost.
    """
    step, top = levels[1] - levels[0], levels.size - 1
    level = np.clip(np.round((stock - levels[0]) / step), 0, top).astype(int)
    # An order cut down to fit would lose its discount, so the next level decides in its place.
    too_large = _on_a_jump(sizes[node, level], jumps, step) & (
        sizes[node, level] > room + _SAME * step
    )
    level = np.minimum(level + too_large, top)
    size, below, above = (
        sizes[node, x] for x in (level, abs(level - 1), top - abs(top - level - 1))
    )
    held = np.minimum(abs(size - below), abs(size - above)) < _SAME * step
    wanted = np.where(held, size, size + levels[level] - stock)
    if len(jumps):
        crosses = np.searchsorted(jumps, size) != np.searchsorted(jumps, wanted)
        exact = jumps[np.minimum(np.searchsorted(jumps, size - _SAME * step), len(jumps) - 1)]
        wanted = np.where(_on_a_jump(size, jumps, step), exact, np.where(crosses, size, wanted))
    return np.where(size > 0, terms.nearest(wanted, room), 0.0)


def _on_a_jump(
    size: Float[Numeric, "*path"], jumps: Float[np.ndarray, " jump"], step: float
) -> Bool[np.ndarray, "*path"]:
    """Say which sizes are among the `jumps`, which are in rising order."""
    return np.searchsorted(jumps, size - _SAME * step) < np.searchsorted(jumps, size + _SAME * step)


def take_between_levels(
    levels: Float[np.ndarray, " level"],
    sizes: Float[np.ndarray, "node level"],
    node: Int[Numeric, "*path"],
    stock: Float[Numeric, "*path"],
    limits: Float[np.ndarray, " 2"],
    room: Float[Numeric, "*path"],
) -> Float[np.ndarray, "*path"]:
    """Return the same for a contract, whose `limits` are what is paid for and the most to take."""
    terms = Terms(*np.array([0.0, limits[1], 0.0]))
    return order_between_levels(levels, sizes, node, stock, terms, room, np.zeros(0))
