"""The equation's coefficients on a fine grid, and on the grid of every second node."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Scalar

from spotinv_jax.models.basic.guess import Scales, carrying_rates, guess_policy
from spotinv_jax.models.basic.nodes import (
    Nodes,
    fractions,
    place_nodes,
    place_stock_levels,
    soft_max,
)

# Central differences oscillate where drift outweighs diffusion. Within this many layers
# of the ceiling, where h is steep, diffusion is raised until they cannot.
_STEEP_LAYERS = 2.5
# Further down h is smooth, and this much of that, per unit of relative cell size, is
# enough. The added diffusion is then of second order, like the scheme's other errors.
_SMOOTH_DAMPING = 0.1


class BasicGrid(NamedTuple):
    """One grid. The guesses cover only the nodes below the ceiling.

    Attributes
    ----------
    up, down
        The rates at which the price moves to the next dearer and next cheaper node.
    source
        The source term of h's equation while in backlog.
    backlog_fractions
        The levels between the highest s and 0, as fractions of that s.
    """

    position: Float[Array, " node"]
    up: Float[Array, " node"]
    down: Float[Array, " node"]
    source: Float[Array, " node"]
    s_guess: Float[Array, " below"]
    S_guess: Float[Array, " below"]
    stock_levels: Float[Array, " positive_level"]
    backlog_fractions: Float[Array, " backlog_level"]


def _movement_rates(
    scales: Scales,
    width: Scalar,
    dearer: Float[Array, " inner"],
    depth: Float[Array, " inner"],
    cheaper: Float[Array, " inner"],
) -> tuple[Float[Array, " inner"], Float[Array, " inner"]]:
    """Return the rates up and down that make A exact on 1, ln y and y.

    This is the Markov chain approximation of Kushner and Dupuis (2001).
    """
    mu = scales.theta.mu
    log_rise, log_fall = depth - dearer, cheaper - depth
    rise, fall = jnp.expm1(log_rise), -jnp.expm1(-log_fall)

    steep = 1 / (1 + (jnp.maximum(depth, 0) / (_STEEP_LAYERS * scales.layer)) ** 2)
    cell = (log_rise + log_fall) / 2 / (width - jnp.expm1(-jnp.abs(depth)))
    damping = steep + (1 - steep) * jnp.tanh(_SMOOTH_DAMPING * cell)
    keeps_rates_positive = mu * jnp.where(mu > 0, 1 - log_rise / rise, 1 - log_fall / fall)
    diffusion = soft_max(scales.theta.variance / 2, damping * keeps_rates_positive)

    scale = 1 / (rise * log_fall - fall * log_rise)
    return (
        scale * (diffusion * fall + mu * (log_fall - fall)),
        scale * (diffusion * rise - mu * (rise - log_rise)),
    )


def build_grids(scales: Scales, resolution: int) -> tuple[Nodes, tuple[BasicGrid, BasicGrid]]:
    """Return the nodes, and the coarse and the fine grid on them."""
    above = stock_steps = resolution // 2
    backlog_steps = 2 * -(-resolution // 16)
    nodes = place_nodes(scales, resolution, above)
    depth = nodes.depth
    backlog_rate, _ = carrying_rates(scales.theta, scales.reach, depth[-resolution:])
    s_guess, S_guess = guess_policy(scales, depth[-resolution:])
    stock_levels = place_stock_levels(scales.theta.K, S_guess, stock_steps)

    # Both grids' inner nodes go through one formula, which halves the code to compile.
    # The end nodes get no rates: the price is taken to stay there.
    kept = depth[::2], depth
    triples = zip(*((z[:-2], z[1:-1], z[2:]) for z in kept), strict=True)
    rates = jnp.stack(_movement_rates(scales, nodes.width, *map(jnp.concatenate, triples)))
    coarse_rates, fine_rates = jnp.split(rates, [kept[0].size - 2], axis=1)

    def every(stride: int, rates: Float[Array, "2 inner"]) -> BasicGrid:
        chosen = slice(stride - 1, None, stride)
        # The source jumps at the ceiling, so that node takes its cell's average.
        over, under = depth[above - stride], depth[above + stride]
        at_ceiling = scales.reach.up * under / (under - over)
        source = [jnp.zeros(above // stride), -at_ceiling[None], -backlog_rate[chosen]]
        up, down = jnp.pad(rates, ((0, 0), (1, 1)))
        return BasicGrid(
            position=nodes.position[::stride],
            up=up,
            down=down,
            source=jnp.concatenate(source),
            s_guess=s_guess[chosen],
            S_guess=S_guess[chosen],
            stock_levels=stock_levels[chosen],
            backlog_fractions=jnp.asarray(1 - fractions(backlog_steps // stride)),
        )

    return nodes, (every(2, coarse_rates), every(1, fine_rates))
