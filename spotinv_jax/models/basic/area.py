"""The area under h, and the level S at which it is least, from a finished march."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from spotinv_jax._core.kernels import computed_once
from spotinv_jax.models.basic.grid import BasicGrid
from spotinv_jax.models.basic.march import (
    GAMMA,
    STAGE_LEAD,
    BasicMarch,
    linearise,
    per_stage,
    weighted_sum,
)


def at_levels(
    levels: Float[Array, " level"], h: Float[Array, "stage node"], last: int
) -> tuple[Float[Array, "last node"], Float[Array, "last node"]]:
    """Return h and its integral from -∞, at the `last` highest levels."""
    _, _, weight = per_stage(levels)
    parts = weight[:, None] * h
    split = len(h) - 2 * (last - 1)
    steps = jnp.concatenate(
        [jnp.sum(parts[:split], axis=0)[None], parts[split::2] + parts[split + 1 :: 2]]
    )
    area = jnp.matmul(np.tri(last), steps)
    return jnp.pad(h[1::2], ((1, 0), (0, 0)))[-last:], area


class AreaCubic(NamedTuple):
    """The Hermite interpolant of an integral over one step, in the fraction t of the step."""

    length: Float[Array, " node"]
    area: Float[Array, " node"]
    h0: Float[Array, " node"]
    h1: Float[Array, " node"]
    h2: Float[Array, " node"]

    @classmethod
    def through(
        cls, length: Float[Array, " node"], h: Float[Array, "2 node"], area: Float[Array, "2 node"]
    ) -> "AreaCubic":
        """Match h and its integral at both ends."""
        h2 = 3 * (h[0] + h[1]) - 6 * (area[1] - area[0]) / length
        return cls(length, area[0], h[0], h[1] - h[0] - h2, h2)

    def __call__(self, t: Float[Array, " node"]) -> Float[Array, " node"]:
        """Return the area up to fraction t."""
        return self.area + self.length * t * (self.h0 + t * (self.h1 / 2 + t * self.h2 / 3))

    def rate(self, t: Float[Array, " node"]) -> Float[Array, " node"]:
        """Return the derivative of the area in t."""
        return self.length * (self.h0 + t * (self.h1 + t * self.h2))

    def lowest(self) -> Float[Array, " node"]:
        """Return the fraction at which h rises through zero."""
        discriminant = self.h1**2 - 4 * self.h2 * self.h0
        return -2 * self.h0 / (self.h1 + jnp.sqrt(jnp.maximum(discriminant, 1e-4 * self.h1**2)))


def _slopes_at_levels(
    x: Float[Array, "level 1"], value: Float[Array, "level node"], h: Float[Array, "stage node"]
) -> Float[Array, "level node"]:
    """Return h_x at the levels `x` from 0 up, where h is `value`.

    A step's second stage gives the slope at its end. At 0, where the slope jumps, take
    that of the parabola over the first step.
    """
    first = h[-2 * (len(x) - 1) :: 2]
    length = x[1:] - x[:-1]
    slope = (value[1:] - first - STAGE_LEAD[1] * (first - value[:-1])) / (GAMMA * length)
    return jnp.vstack([2 * (value[1] - value[0]) / length[0] - slope[0], slope])


def around_least(
    grid: BasicGrid,
    levels: Float[Array, " level"],
    h: Float[Array, "stage node"],
    value: Float[Array, "last node"],
    area: Float[Array, "last node"],
) -> Float[Array, "4 2 below"]:
    """Return x, h, ∫h and h_x at both ends of the step in which ∫h is least.

    `value` and `area` are those of `at_levels`, at least from 0 up. Nodes are below the ceiling.
    """
    count = grid.stock_levels.size + 1
    below = np.s_[-grid.s_guess.size :]
    x = levels[-count:, None]
    value = value[-count:, below]
    area = area[-count:, below]

    # The last step stands in if h has not crossed zero, as in an early Newton step.
    crossing = (value[1:] > 0).at[-1].set(True) & (value[:-1] <= 0).at[0].set(True)
    best = jnp.argmin(jnp.where(crossing, area[:-1] + area[1:], jnp.inf), axis=0)
    known = jnp.stack(
        jnp.broadcast_arrays(x, value, area, _slopes_at_levels(x, value, h[:, below]))
    )
    return jnp.take_along_axis(known, (best + np.arange(2)[:, None])[None], axis=1, mode="clip")


def least_in(
    step: Float[Array, "4 2 below"],
) -> tuple[Float[Array, " below"], Float[Array, " below"]]:
    """Return the least ∫h and the level S that gives it, in the `step` of `around_least`."""
    (start, end), value, area, slope = computed_once(step)
    cubic = AreaCubic.through(end - start, value, area)
    t = cubic.lowest()

    # That cubic gives h a kink at each level, which would put steps into the gradients
    # of S. So S takes one Newton step on an interpolant of h that matches h_x too.
    smooth = AreaCubic.through(end - start, slope, value)
    polish = smooth(t) / jnp.maximum(smooth.rate(t), jnp.abs(value[1] - value[0]) / 2)
    return cubic(t), start + (t - polish) * cubic.length


def least_area(
    grid: BasicGrid, levels: Float[Array, " level"], h: Float[Array, "stage node"]
) -> tuple[Float[Array, " below"], Float[Array, " below"]]:
    """Return the least ∫h and the level S that gives it, at nodes below the ceiling."""
    h = h[:, -grid.s_guess.size :]
    return least_in(
        around_least(grid, levels, h, *at_levels(levels, h, grid.stock_levels.size + 1))
    )


# The Jacobian of the least areas with respect to the reorder curve.
#
# This is where the solver spends its time. `jax.jacfwd` of the march gives the same matrix, and a
# test holds the two together. But that keeps every stage's tangents in memory, and here they are
# summed as the march goes.


def area_and_jacobian(
    grid: BasicGrid, march: BasicMarch
) -> tuple[Float[Array, " below"], Float[Array, "below below"]]:
    """Return the least area at each node, and its derivative in each s."""
    n = len(march.order)
    nodes = grid.position.size

    # Each area is a weighted sum of its own node's stages.
    area, pull_back = jax.vjp(lambda h: least_area(grid, march.levels, h)[0], march.h)
    (area_weight,) = pull_back(jnp.ones(n))

    # How the stages and the nodes move with s; the last axis is the s that is varied.
    d_sorted = march.order.astype(float)
    d_backlog = grid.backlog_fractions[:, None] * d_sorted[-1]
    d_levels = jnp.concatenate([d_sorted, d_backlog, jnp.zeros((grid.stock_levels.size, n))])
    d_x, d_length, d_weight = per_stage(d_levels)
    d_s, d_dearer, d_cheaper = (np.eye(nodes, n, n - nodes + k)[None] for k in (0, -1, 1))

    matrices, by = jax.tree.map(
        lambda x: x[..., None], linearise(march.inputs, march.started, march.h)
    )
    by_stage = (by.length, d_length[:, None]), (by.x, d_x[:, None])
    terms = *by_stage, (by.s, d_s), (by.s_dearer, d_dearer), (by.s_cheaper, d_cheaper)
    through_h = weighted_sum(matrices, terms, area_weight[:, -n:, None])
    return area, through_h + march.h[:, -n:].T @ d_weight
