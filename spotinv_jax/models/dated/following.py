"""Following a policy from a stock that lies between the levels of its lattice."""

import numpy as np
from jaxtyping import Float, Int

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
    size, below, above = (
        sizes[node, x] for x in (level, abs(level - 1), top - abs(top - level - 1))
    )
    held = np.minimum(abs(size - below), abs(size - above)) < _SAME * step
    wanted = np.where(held, size, size + levels[level] - stock)
    for jump in jumps:
        crosses = (abs(size - jump) < _SAME * step) | ((size < jump) != (wanted < jump))
        wanted = np.where(crosses, np.where(abs(size - jump) < _SAME * step, jump, size), wanted)
    return np.where(size > 0, terms.nearest(wanted, room), 0.0)
