"""Measure the figures for general items in docs/accuracy.md, in about ten minutes.

Name some of the parts (see the end) to run only those.
"""

from collections import Counter
from functools import partial

import jax
import numpy as np
from matplotlib.figure import Figure
from problems import random_general_items, wild_general_items
from timing import IMAGES, run_parts, sized

from sensitivity import batch, gradients, sweep
from sensitivity._common.progress import in_order
from sensitivity.plots import plot_sweep
from spotinv_jax import Params, Status

OUTPUTS = ("s", "S", "cost")
FINE = sized(64, 32)
FINEST = sized(96, 32)
REVERTING_METAL = Params(
    mu=0,
    sigma=0.25,
    y_bar=8000,
    alpha=0.08,
    demand_rate=1000,
    holding_cost=200,
    shortage_cost=4000,
    fixed_cost=500,
    lead_time=0.05,
    demand_sd=100,
    capacity=500,
    reversion_rate=0.5,
    long_run_price=8000,
)


def _show(label: str, errors: np.ndarray, estimates: np.ndarray) -> None:
    median, high, largest = np.quantile(errors, [0.5, 0.95, 1])
    print(
        f"  {label:20}median {median:.1e}   95th {high:.1e}   largest {largest:.1e}   "
        f"within its estimate {np.mean(errors <= estimates):.1%}   "
        f"at worst {np.max(errors / estimates):.1f} times it"
    )


def _compare(items: Params) -> None:
    usual, fine = (batch(items, wrt=(), resolution=n) for n in (32, FINE))
    pairs = Counter(zip(map(Status, usual.status), map(Status, fine.status), strict=True))
    print("  ", *(f"{n} {a.name}, and {b.name} when finer." for (a, b), n in pairs.items()))
    ok = usual.ok & fine.ok
    order = fine.order_quantity + items.demand_sd**2 / (2 * items.demand_rate)
    for output in OUTPUTS:
        size = fine.cost if output == "cost" else order
        miss = abs(getattr(usual, output) - getattr(fine, output))
        _show(output, (miss / size)[ok], (usual.error[output] / size)[ok])


def values(count: int = sized(1000, 4)) -> None:
    """Random items, against twice the resolution. Errors are shares of the order, or the cost."""
    _compare(random_general_items(count, seed=1))


def wild_markets(count: int = sized(600, 4)) -> None:
    """The same, with drifts up to 120%, volatilities up to 180% and very fast reversion."""
    _compare(wild_general_items(count, seed=5))


def gradient_errors(count: int = sized(100, 4)) -> None:
    """Their gradients in the market's fields, each times its field (α, for μ)."""
    items, found = random_general_items(count, seed=2027), []
    for resolution in (32, FINE):
        solve = partial(gradients, resolution=resolution)
        rows = [jax.tree.map(lambda x, i=i: x[i], items) for i in range(count)]
        found.append([*in_order(lambda i: solve(rows[i]), range(count))])  # noqa: B023
    for output in OUTPUTS:
        misses = []
        for usual, fine in zip(*found, strict=True):
            p, best = fine.params, fine.solution
            order = best.order_quantity + p.demand_sd**2 / (2 * p.demand_rate)
            for field in fine.wrt * bool(usual.solution.ok and best.ok):
                scale = getattr(p, "alpha" if field == "mu" else field)
                scale /= best.cost if output == "cost" else order
                miss = abs(usual.jacobian[output][field] - fine.jacobian[output][field])
                misses.append((miss * scale, usual.error[output][field] * scale))
        _show(f"gradients of {output}", *np.transpose(misses))


def smoothness() -> None:
    """Draws docs/images/general_gradients.png."""
    count = sized(151, 3)
    axes = {"y_bar": np.linspace(6000, 11000, count), "sigma": np.linspace(0.1, 0.5, count)}
    figure = Figure(figsize=(12, 5.5), layout="constrained")
    for (field, axis), row in zip(axes.items(), figure.subplots(2, 4), strict=True):
        result = sweep(REVERTING_METAL, **{field: axis})
        for (output, wrt), ax in zip([(a, b) for b in axes for a in "sS"], row, strict=True):
            plot_sweep(result, output, wrt, ax).set_title("")
    figure.savefig(IMAGES / "general_gradients.png", dpi=80)


def notch() -> None:
    """The dip in s at the price where S jumps to the capacity, and what waiting saves there."""
    prices, stock = np.arange(5775, 5925, 12.5), 100
    usual, fine = (sweep(REVERTING_METAL, wrt=(), y_bar=prices, resolution=n) for n in (32, FINEST))
    for row in zip(prices, usual.s, usual.error["s"], fine.s, fine.S, strict=True):
        print("  price {:.0f}   s {:.0f} ± {:.0f}   finer: s {:.0f}, S {:.0f}".format(*row))
    deepest = np.argmin(fine.s)
    item, S = REVERTING_METAL.replace(y_bar=prices[deepest]), fine.S[deepest]
    waiting, ordered = sweep(item, wrt=(), stock=[stock, S], resolution=FINEST).cost
    bill = item.fixed_cost + item.y_bar * (S - stock)
    saving = (bill + ordered - waiting) / bill
    print(f"  with {stock} in stock, waiting saves {saving:.2%} of the bill")


if __name__ == "__main__":
    run_parts(smoothness, notch, values, wild_markets, gradient_errors)
