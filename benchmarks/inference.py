"""The emulator's speed, and how often a fit to orders covers the truth. It takes 20 minutes.

Name some of the parts (see the end) to run only those.
"""

import functools
import runpy
from functools import partial

import numpy as np
import pandas as pd
from timing import ROOT, SMOKE, run_parts, seconds, show, side_by_side, sized

from sensitivity import batch, calibrate_orders, emulate, sweep
from sensitivity._common.progress import in_order
from spotinv_jax import PAPER_EXAMPLE, Calendar, Params, Plan, plan

BUYER = Params(
    mu=0.0, sigma=0.25, y_bar=8000.0, alpha=0.08, demand_rate=1000.0, demand_sd=60.0,
    holding_cost=200.0, shortage_cost=4000.0, fixed_cost=500.0, lead_time=0.04, stock=60.0,
)  # fmt: skip
WEEKS = Calendar(1 / 52, 26)
FITTED = ("fixed_cost", "shortage_cost")


def emulator() -> None:
    """Two basic items, each over four ranges. Each point has its four gradients."""
    metal = BUYER.replace(demand_sd=None, lead_time=None)
    far = {
        "y_bar": (6000, 10_000),
        "mu": (-0.02, 0.06),
        "sigma": (0.15, 0.35),
        "alpha": (0.07, 0.1),
    }
    near = {"y_bar": (2, 3.5), "mu": (0, 0.015), "sigma": (0.06, 0.16), "alpha": (0.018, 0.022)}
    print(" the metal, far below its ceiling")
    time_emulator(metal, sized(far, {"y_bar": far["y_bar"]}))
    if not SMOKE:
        print(" the paper's example, with one corner near its ceiling")
        time_emulator(PAPER_EXAMPLE, near)


def time_emulator(item: Params, ranges: dict) -> None:
    """Time building it, a point of it beside one of `batch`, and a sweep."""
    build, wrt = partial(emulate, item, progress=False, **ranges), list(ranges)
    cold, warm, quick = seconds(build), seconds(build), build()
    print(f"  building: {quick.solves} solves, {warm:.1f} s, or {cold:.1f} s with compiling")
    rng, few, many = np.random.default_rng(1), sized(2000, 8), sized(200_000, 8)
    points = {name: rng.uniform(*ends, many) for name, ends in ranges.items()}

    def solve(model: object, count: int) -> object:
        rows = item.replace(**{name: x[:count] for name, x in points.items()})
        return batch(rows, model, wrt, progress=False)

    exact, fast = side_by_side(partial(solve, "optimal", few), partial(solve, quick, many))
    show("batch", exact, few)
    show("emulator", fast, many, f"{exact.run / few / (fast.run / many):.0f} times as fast")
    a, b = solve("optimal", few), solve(quick, few)
    miss = np.max(np.abs([a.s - b.s, a.S - b.S]) / a.order_quantity)
    stated = max(quick.error["s"], quick.error["S"])
    print(f"  largest miss on those: {miss:.1e} of an order; it states {stated:.1e}")
    counts = sized((40, 25, 40, 25), (9,))
    axes = {n: np.linspace(*x, count) for (n, x), count in zip(ranges.items(), counts, strict=True)}
    whole = seconds(lambda: sweep(item, build(), wrt, progress=False, **axes))
    print(f"  {np.prod(counts):,} points, with building and compiling the emulator: {whole:.1f} s")


def chain() -> None:
    """The chain of examples/posterior.py, after 300 steps to warm up, with its compiling."""
    example = runpy.run_path(str(ROOT / "examples" / "posterior.py"))
    quick = emulate(PAPER_EXAMPLE, y_bar=(2, 3.5), progress=False, **example["RANGES"])
    seen, draws = example["observe"](), sized(1000, 10)
    print(f"  {draws:,} draws: {seconds(lambda: example['sample'](quick, seen, draws)):.1f} s")


@functools.cache
def plan_at(step: int) -> Plan:
    """Return the buyer's plan at a price that is so many steps of 4% from the usual one."""
    return plan(BUYER.replace(y_bar=BUYER.y_bar * np.exp(0.04 * step)), WEEKS)


def simulated_log(seed: int, weeks: int = 104, noise: float = 0.1) -> pd.DataFrame:
    """Return the log of a buyer who plans anew each week, and then errs by up to the `noise`."""
    rng, rows = np.random.default_rng(seed), []
    stock, price, period = BUYER.stock, BUYER.y_bar, WEEKS.period
    lump = BUYER.demand_sd**2 / (2 * BUYER.demand_rate)
    for _ in range(weeks):
        best = plan_at(round(np.log(price / BUYER.y_bar) / 0.04)).order_from(stock)
        rows.append((price, stock, order := best * rng.uniform(1 - noise, 1 + noise)))
        stock += order - rng.gamma(rng.poisson(BUYER.demand_rate * period / lump), lump)
        price *= np.exp(BUYER.sigma * period**0.5 * rng.normal() - BUYER.sigma**2 * period / 2)
    return pd.DataFrame(rows, columns=["y_bar", "stock", "order_now"])


def coverage() -> None:
    """Fits to two years of weekly orders, each off by up to a tenth, from a third of the truth."""
    start = BUYER.replace(**{name: getattr(BUYER, name) / 3 for name in FITTED})

    def fit(seed: int) -> object:
        return calibrate_orders(start, simulated_log(seed), FITTED, WEEKS)

    fits = list(in_order(fit, range(sized(100, 1))))
    print(f"  {sum(x.converged for x in fits)} of {len(fits)} settled")
    for name in FITTED:
        true = getattr(BUYER, name)
        low, high = np.transpose([x.interval[name] for x in fits]) / true
        miss = np.abs([getattr(x.params, name) / true - 1 for x in fits])
        print(
            f"  {name}: covered {np.mean((low <= 1) & (high >= 1)):.1%}, median miss "
            f"{np.median(miss):.1%}, median half-width {np.median(high - low) / 2:.1%}"
        )


if __name__ == "__main__":
    run_parts(emulator, chain, coverage)
