"""Time calls in a process of its own, with whichever spotinv is on the path.

Each line of input names a call (see `CALLS`), and gets a line with its seconds. The argument
is an .npz file of items. Any commit that has a call can be timed.
"""

import runpy
import sys

import jax
import numpy as np
from timing import ROOT, seconds

import sensitivity
import spotinv_jax
from sensitivity import batch, gradients
from spotinv_jax import Params, solve

items = Params(**np.load(sys.argv[1]))
item = jax.tree.map(lambda field: float(field[0]), items)


def per_time(s: float, S: float, p: Params) -> float:
    """Return the cost of the order quantity with backorders."""
    storage = (p.holding_cost * S**2 + p.shortage_cost * s**2) / 2
    return (p.fixed_cost * p.demand_rate + storage) / (S - s)


def own_model() -> object:
    """Differentiate the example of a user's own model."""
    example = runpy.run_path(str(ROOT / "examples" / "own_model.py"))
    return gradients(example["item"], model=example["model"])


CALLS = {
    "enable_cache": lambda: sensitivity.enable_cache(),
    "solve": lambda: solve(item),
    "gradients": lambda: gradients(item),
    "paper": lambda: gradients(item.replace(stock=1.0), model="paper"),
    "order quantity": lambda: gradients(
        item, model=spotinv_jax.custom_model(per_time, lambda p: (-1, 1))
    ),
    "diffusion": own_model,
    "batch": lambda: batch(items, progress=False),
}

for line in sys.stdin:
    print(seconds(CALLS[line.strip()]), flush=True)
