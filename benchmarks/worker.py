"""Time calls in a process of its own.

The arguments are an .npz file of items and a model's name, where "dated" is a plan of 52 weeks.
Each line of input names a call (see `CALLS`), and gets a line with its seconds.
"""

import runpy
import sys

import jax
import jax.numpy as jnp
import numpy as np
from timing import ROOT, seconds, sized

from sensitivity import batch, calibrate, gradients, study, sweep
from spotinv_jax import Calendar, Params, cost_curve, custom_model, custom_plan, solve

items = Params(**np.load(sys.argv[1]))
item = jax.tree.map(lambda field: float(field[0]), items)
model = Calendar(1 / 52, 52) if sys.argv[2] == "dated" else sys.argv[2]
prices = item.y_bar * np.linspace(0.9, 1.1, 6)
ranges = {
    name: (0.9 * getattr(item, name), 1.1 * getattr(item, name))
    for name in ("y_bar", "holding_cost", "fixed_cost")
}


def per_time(s: float, S: float, p: Params) -> float:
    """Return the cost of the order quantity with backorders."""
    storage = (p.holding_cost * S**2 + p.shortage_cost * s**2) / 2
    return (p.fixed_cost * p.demand_rate + storage) / (S - s)


def own_model() -> object:
    """Differentiate the example of a user's own model."""
    example = runpy.run_path(str(ROOT / "examples" / "own_model.py"))
    return gradients(example["item"], model=example["model"])


def own_plan() -> object:
    """Differentiate a plan whose six parts are all the user's."""
    steps, moves = np.arange(-2, 3), np.full((5, 5), 0.1) + 0.5 * np.eye(5)
    six = custom_plan(
        model,
        order_cost=lambda quantity, price, p: p.fixed_cost + price * quantity,
        stock_cost=lambda x, _, p: jnp.where(x > 0, p.holding_cost, -p.shortage_cost) * x / 52,
        demand=lambda mean, p: (mean * (1 + steps / 4), np.full(5, 0.2)),
        prices=lambda p: (p.y_bar * (1 + steps / 100), moves, 2),
        carry_over=lambda x, p: jnp.where(x > 0, 0.999 * x, x),
        salvage=lambda x, price, p: price * x,
    )
    return gradients(item.replace(lead_time=0.0), model=six)


def fit() -> object:
    """Fit two costs to the item's own policy, from a start that is a fifth off."""
    best = gradients(item, model=model).solution
    start = item.replace(fixed_cost=1.2 * item.fixed_cost, holding_cost=0.8 * item.holding_cost)
    return calibrate(start, {"s": best.s, "S": best.S}, ("fixed_cost", "holding_cost"), model)


CALLS = {
    "solve": lambda: solve(item, model),
    "gradients": lambda: gradients(item, model=model),
    "batch": lambda: batch(items, model, progress=False),
    "sweep": lambda: sweep(item, model, "y_bar", progress=False, y_bar=prices),
    "calibrate": fit,
    "study": lambda: study(item, model, progress=False, max_solves=sized(256, 128), **ranges),
    "cost_curve": lambda: cost_curve(item, item.stock * np.linspace(0, 2, 50), model),
    "order quantity": lambda: gradients(item, model=custom_model(per_time, lambda p: (-1, 1))),
    "diffusion": own_model,
    "own plan": own_plan,
}

print("ready", flush=True)
for line in sys.stdin:
    print(seconds(CALLS[line.strip()]), flush=True)
