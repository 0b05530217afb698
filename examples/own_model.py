"""A model of your own: demand as a diffusion, at a constant price (Sulem's stochastic case)."""

import dataclasses

import jax.numpy as jnp

from sensitivity import gradients
from spotinv_jax import PAPER_EXAMPLE, Params, custom_model, field


@dataclasses.dataclass(frozen=True, kw_only=True)
class Diffusive(Params):
    """Demand over a time t is normal, with mean g t and variance noise² t."""

    noise: float = field(sign="positive")


def cost(s, S, p):
    """Return the expected discounted cost of ordering up to S at s, from today's stock."""
    g, alpha, both = p.demand_rate, p.alpha, p.holding_cost + p.shortage_cost
    # exp(down x) and exp(up x) solve ½ noise² u″ - g u′ = α u.
    root = jnp.sqrt(g**2 + 2 * alpha * p.noise**2)
    down, up = -2 * alpha / (g + root), (g + root) / p.noise**2
    weight = both * (alpha + g * down) / (up - down) / alpha**2

    def never_ordering(x):
        level = x / alpha - g / alpha**2
        stocked = p.holding_cost * level + (weight + both * g / alpha**2) * jnp.exp(down * x)
        short = -p.shortage_cost * level + weight * jnp.exp(up * jnp.minimum(x, 0))
        return jnp.where(x >= 0, stocked, short)

    # What all the orders add to that, valued when the stock is at s.
    one_order = p.fixed_cost + p.y_bar * (S - s) + never_ordering(S) - never_ordering(s)
    orders = one_order / -jnp.expm1(down * (S - s))
    x = jnp.where(p.stock > s, p.stock, s)  # a deeper backlog is bought at once
    return never_ordering(x) + orders * jnp.exp(down * (x - s)) + p.y_bar * (x - p.stock)


model = custom_model(cost, guess=lambda p: (-p.demand_rate, p.demand_rate), name="diffusion")
item = Diffusive(**PAPER_EXAMPLE.given(), noise=0.1)

if __name__ == "__main__":
    print(gradients(item, ("noise", "y_bar"), model))
