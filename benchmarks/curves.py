"""What following the forward curve saved on real markets, as it stands and hedged.

    python benchmarks/curves.py --oil SPOT.csv FUTURES.csv --gas SPOT.csv FUTURES.csv

The files are the daily spot prices and the four nearest NYMEX contracts that the US Energy
Information Administration publishes, with each contract's expiry. They are not part of the project.
"""

import argparse
import time

import numpy as np

from sensitivity import backtest, read_curves, read_prices
from spotinv_jax import Calendar, Params, plan

ITEM = Params(
    mu=0.0, sigma=0.0, y_bar=1.0, alpha=0.09, demand_rate=120_000.0, demand_sd=9000.0,
    lead_time=0.04, stock=5000.0, capacity=40_000.0, holding_cost=0, shortage_cost=0, fixed_cost=0,
)  # fmt: skip
MARKETS = {
    "oil": ITEM.replace(
        holding_cost=4.0, shortage_cost=400.0, fixed_cost=5000.0, sigma=0.35, reversion_rate=0.3
    ),
    "gas": ITEM.replace(
        holding_cost=0.3, shortage_cost=30.0, fixed_cost=375.0, sigma=0.6, reversion_rate=2.0
    ),
}


def one_plan(item: Params, price: float) -> float:
    """Return the seconds that a 52-week plan takes, once it is compiled."""
    calendar, times = Calendar(1 / 52, 52, ([1.0], [price])), []
    for _ in range(10):
        start = time.perf_counter()
        plan(item.replace(y_bar=price), calendar)
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def main() -> None:
    """Print a row for each market and plan."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in MARKETS:
        parser.add_argument(f"--{name}", nargs=2, metavar=("SPOT", "FUTURES"))
    print("| market | plan | delay | as it stands | hedged | years ahead | seconds | in plans |")
    for name, files in vars(parser.parse_args()).items():
        if not files:
            continue
        history, curves, item = read_prices(files[0]), read_curves(files[1]), MARKETS[name]
        wednesday = np.busday_offset(max(history.dates[0], curves.dates[0]), 0, "forward", "Wed")
        for label, variant, delay in (
            ("whole curve", item, 1),
            ("σ = 0", item.replace(sigma=0.0), 1),
            ("σ = 0, a store of one month", item.replace(sigma=0.0, capacity=10_000.0), 1),
            ("whole curve", item, 0),
        ):
            start = time.perf_counter()
            result = backtest(variant, history, curves=curves, start=str(wednesday), delay=delay)
            seconds = time.perf_counter() - start
            plain, hedged = result.against("flat"), result.against("flat", hedged=True)
            years = result.by_year.index
            print(
                f"| {name}, {years[0]} to {years[-1]} | {label} | {delay} | {plain} | "
                f"{hedged} | {plain.ahead} "
                f"and {hedged.ahead} of {plain.years} | {seconds:.0f} | "
                f"{seconds / one_plan(variant, history.prices[-1]):,.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
