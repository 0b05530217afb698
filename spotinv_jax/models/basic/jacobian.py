"""The Jacobian of the least areas with respect to the reorder curve.

This is where the solver spends its time. `jax.jacfwd` of the march gives the same
matrix, and a test holds the two together. But that keeps every stage's tangents in
memory, and here they are summed as the march goes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from spotinv_jax.models.basic.area import least_area
from spotinv_jax.models.basic.grid import BasicGrid
from spotinv_jax.models.basic.march import BasicMarch, linearise, per_stage
from spotinv_jax.models.basic.stages import weighted_sum


def area_and_jacobian(
    grid: BasicGrid, march: BasicMarch
) -> tuple[Float[Array, " below"], Float[Array, "below below"]]:
    """Return the least area at each node, and its derivative in each s."""
    n, nodes = len(march.order), grid.position.size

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
