"""Measure the figures for basic items in docs/accuracy.md, in about ten minutes."""

from functools import partial

import jax
import numpy as np
from matplotlib.figure import Figure
from problems import random_items
from scipy.stats import sem
from timing import IMAGES, run_parts, sized

from sensitivity import batch, gradients, sweep
from sensitivity._common.constants import MARKET_FIELDS
from sensitivity.plots import plot_sweep
from spotinv_jax import PAPER_EXAMPLE, policy_curve, price_ceiling, simulate, solve

OUTPUTS = ("s", "S", "cost")
FINE = sized(128, 32)


def convergence() -> None:
    """Solve 5,000 random items, and count each status."""
    result = batch(random_items(sized(5000, 8), seed=2))
    finite = np.isfinite(jax.tree.leaves(result.jacobian)).all(axis=0)
    print(f"{result}; {finite.sum():,} with finite gradients; at most {result.steps.max()} steps")


def errors(count: int = sized(500, 8)) -> None:
    """Compare the default resolution with a much finer one, and with its own estimates."""
    items = random_items(count, seed=3)
    fine, near = batch(items, resolution=FINE), items.y_bar > 0.6 * price_ceiling(items)
    found = [gradients(jax.tree.map(lambda x, i=i: x[i], items)) for i in range(count)]
    ratios = []
    print(f"{np.sum(~near)} items below 0.6 y*, {near.sum()} above: median and largest error")
    for output in OUTPUTS:
        size = fine.cost if output == "cost" else fine.order_quantity
        miss = abs([getattr(g.solution, output) for g in found] - getattr(fine, output))
        ratios.append(miss / [g.error[output]["value"] for g in found])
        of_slopes, shares = [], []
        for field in MARKET_FIELDS:
            slope = fine.jacobian[output][field]
            slope_miss = abs([g.jacobian[output][field] for g in found] - slope)
            ratios.append(slope_miss / [g.error[output][field] for g in found])
            scale = getattr(items, "alpha" if field == "mu" else field) / size
            of_slopes.append(slope_miss * scale)
            shares.append(of_slopes[-1] / (0.02 + 0.05 * abs(slope * scale)) / (1 + 2 * near))
        aim = 2e-4 if output == "cost" else np.where(near, 1e-2, 1e-3)
        for label, error, share in (
            (output, miss / size, miss / size / aim),
            (f"{output}, gradients", np.max(of_slopes, axis=0), np.max(shares, axis=0)),
        ):
            cells = (f"{np.median(x):.1e} {x.max():.1e}" for x in (error[~near], error[near]))
            print(f"  {label:16}", *cells, f"{np.sum(share > 1)} past the aim", sep="   ")
    print(
        f"Error over its estimate: at most 1 for {np.mean(np.less_equal(ratios, 1)):.1%}, "
        f"median {np.median(ratios):.2f}, largest {np.max(ratios):.1f}"
    )


def time_step_bias() -> None:
    """Simulate the example's optimal curve, at long time steps and at the default."""
    prices = price_ceiling(PAPER_EXAMPLE) * (1 - np.linspace(0.995, 0, 120) ** 2)
    curve, cost = policy_curve(PAPER_EXAMPLE, prices), solve(PAPER_EXAMPLE).cost
    for step in (3.2, 1.6, 0.8, None):
        run = partial(
            simulate, PAPER_EXAMPLE, curve, paths=sized(50_000, 4), antithetic=True, time_step=step
        )
        bias = [run(key=seed).cost / cost - 1 for seed in range(sized(32, 2))]
        print(f"Time step {step}: {np.mean(bias):+.1e} ± {sem(bias):.1e}")


def smoothness() -> None:
    """Draw every gradient of the example along σ."""
    result = sweep(PAPER_EXAMPLE, sigma=np.linspace(0, 0.28, sized(281, 3)))
    figure = Figure(figsize=(12, 7), layout="constrained")
    for output, row in zip(OUTPUTS, figure.subplots(3, 4, sharex=True), strict=True):
        for field, ax in zip(MARKET_FIELDS, row, strict=True):
            plot_sweep(result, output, field, ax).set_title("")
    figure.savefig(IMAGES / "gradients.png", dpi=80)


if __name__ == "__main__":
    run_parts(convergence, errors, smoothness, time_step_bias)
