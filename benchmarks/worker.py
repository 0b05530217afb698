"""Time calls in a process of its own, with whichever spotinv is on the path.

Each line of input names a call (see `CALLS`), and gets a line with its seconds. The argument
is an .npz file of items. Only released names are used, so any commit can be timed.
"""

import sys

import jax
import numpy as np
from timing import seconds

import sensitivity
from sensitivity import batch, gradients, hessian
from spotinv_jax import Params, solve

items = Params(**np.load(sys.argv[1]))
item = jax.tree.map(lambda field: float(field[0]), items)


def transformed(transform: object, outputs: object) -> object:
    """Differentiate `solve` as a user would, without jit."""
    with jax.enable_x64(True):
        return transform(lambda params: outputs(solve(params)))(item)


CALLS = {
    "enable_cache": lambda: sensitivity.enable_cache(),
    "solve": lambda: solve(item),
    "gradients": lambda: gradients(item),
    "another wrt": lambda: gradients(item, ("fixed_cost", "stock")),
    "jax.grad": lambda: transformed(jax.grad, lambda found: found.cost),
    "jax.jacrev": lambda: transformed(jax.jacrev, lambda found: (found.s, found.S)),
    "hessian": lambda: hessian(item),
    "batch": lambda: batch(items, progress=False),
}

for line in sys.stdin:
    print(seconds(CALLS[line.strip()]), flush=True)
