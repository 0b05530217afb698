"""Time the readers, the back-test and studies, in about 20 minutes.

Name some of the parts (see the end) to run only those.
"""

import tempfile
import tomllib
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as sampling
from timing import ROOT, Timing, python, run_parts, seconds, show, side_by_side, sized

from sensitivity import PriceHistory, Study, backtest, batch, estimate_demand, read_usage, study
from spotinv_jax import Params, solve

Ranges = dict[str, tuple[float, float]]

OUTPUTS = ("s", "S", "cost")
METAL = tomllib.loads((ROOT / "examples" / "metal.toml").read_text())
METAL = Params(**{name: value for name, value in METAL.items() if not isinstance(value, str)})
GENERAL = METAL.replace(lead_time=0.05, demand_sd=100, capacity=250)
_READ = """
import sys, time
from one_sweep import peak_memory
from sensitivity import read_prices
before, start = peak_memory(), time.perf_counter()
assert len(read_prices(sys.argv[1]).prices) == int(sys.argv[2])
print(time.perf_counter() - start, peak_memory() - before)
"""


def readers() -> None:
    """`read_prices` on hourly prices, each in a new process."""
    writers = {
        "csv": (partial(pd.DataFrame.to_csv, index=False), 400_000),
        "json": (partial(pd.DataFrame.to_json, orient="records", date_format="iso"), 400_000),
        "parquet": (pd.DataFrame.to_parquet, 400_000),
        "xlsx": (partial(pd.DataFrame.to_excel, index=False), 200_000),
    }
    rng = np.random.default_rng(0)
    for suffix, (write, most) in writers.items():
        for rows in sized([most // 8, most], [100]):
            dates = pd.date_range("1950-01-01", periods=rows, freq="h")
            prices = np.round(50 * np.exp(np.cumsum(rng.normal(0, 3e-4, rows))), 2)
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / f"prices.{suffix}"
                write(pd.DataFrame({"date": dates, "price": prices}), path)
                printed = python("-c", _READ, path, rows, PYTHONPATH=str(Path(__file__).parent))
                label = f"{suffix}, {rows:,} rows, {path.stat().st_size / 2**20:.0f} MiB"
            time, memory = map(float, printed.split())
            show(label, Timing(time, 0), rows, f"a row, and {memory * 2**20 / rows:.0f} bytes")


def wide_usage() -> None:
    """`read_usage` of a row for each item and 36 months across, and then each item's estimate."""
    months = pd.period_range("2023-01", periods=36, freq="M").astype(str)
    for count in sized([500, 5000], [20]):
        totals = np.random.default_rng(0).poisson(100, (count, months.size))
        codes = pd.Index([f"A{i}" for i in range(count)], name="SKU")
        with tempfile.TemporaryDirectory() as folder:
            pd.DataFrame(totals, codes, months).to_csv(path := Path(folder) / "usage.csv")
            reading, usage = seconds(partial(read_usage, path)), read_usage(path)
        show(f"{count:,} items, read", Timing(reading, 0))
        estimating = seconds(lambda: [estimate_demand(usage[x]) for x in usage.codes])  # noqa: B023
        show(f"{count:,} items, estimated", Timing(estimating, 0))


def back_test() -> None:
    """A back-test over 40 years of daily prices, after five years to learn from."""
    dates = pd.bdate_range("1980-01-01", sized("2024-12-31", "1986-12-31")).to_numpy(
        "datetime64[D]"
    )
    logs = [0.0]
    for noise in np.random.default_rng(0).normal(0, 0.25 / np.sqrt(261), dates.size - 1):
        logs.append(logs[-1] * np.exp(-0.5 / 261) + noise)
    history = PriceHistory(dates, 8000 * np.exp(logs))
    item = GENERAL.replace(mu=0, reversion_rate=0.5, long_run_price=8000)
    replay = partial(backtest, item, history, progress=False)
    test, one = side_by_side(replay, partial(solve, item), rounds=5)
    show("one solve", one)
    show(f"back-test, {len(replay().fits)} fits", test, 1, f"{test.run / one.run:.0f} solves")


def salib(item: Params, ranges: Ranges, size: int, seed: int = 0) -> dict[str, dict]:
    """Return SALib's indices from `size` × (inputs + 2) solves, without gradients."""
    problem = {"num_vars": len(ranges), "names": list(ranges), "bounds": list(ranges.values())}
    points = sampling.sample(problem, size, calc_second_order=False, seed=seed)
    rows = item.replace(**dict(zip(ranges, points.T, strict=True)))
    solved = batch(rows, wrt=(), progress=False)
    assert solved.ok.all()
    analyse = partial(analysis.analyze, problem, calc_second_order=False, seed=seed + 1)
    return {output: analyse(getattr(solved, output)) for output in OUTPUTS}


def indices(result: Study | dict[str, dict], suffix: str = "") -> np.ndarray:
    """Return all first-order and total indices, or with "_conf" their half-widths."""
    names = [(output, kind + suffix) for output in OUTPUTS for kind in ("S1", "ST")]
    if isinstance(result, Study):
        return np.array([list(getattr(result, kind)[output].values()) for output, kind in names])
    return np.array([result[output][kind] for output, kind in names])


def studies() -> None:
    """The metal over eight ranges: time, and largest error against a study of 1,024 solves."""
    ranges = {
        "mu": (-0.02, 0.06),
        "sigma": (0.15, 0.4),
        "y_bar": (6000, 10000),
        "alpha": (0.07, 0.12),
        "demand_rate": (700, 1300),
        "holding_cost": (100, 300),
        "shortage_cost": (3000, 6000),
        "fixed_cost": (250, 1000),
    }
    exact = indices(study(METAL, seed=9, tolerance=1e-9, max_solves=sized(1024, 256), **ranges))
    run = partial(study, METAL, progress=False, **ranges)
    (ours,) = side_by_side(run, rounds=3)
    found = run()
    show(f"study, {found.solves} solves", ours, 1, f"{abs(indices(found) - exact).max():.4f}")
    salib(METAL, ranges, 8)
    for size in sized([256, 1024], [8]):
        results = []
        time = seconds(lambda: results.append(salib(METAL, ranges, size)))  # noqa: B023
        remark = f"{abs(indices(results[0]) - exact).max():.4f}   {time / ours.run:.0f}x"
        show(f"SALib, {size * (len(ranges) + 2):,} solves", Timing(time, 0), 1, remark)


def kinked_study() -> None:
    """A general item whose store is full in part of the ranges, beside a large SALib run."""
    ranges = {"capacity": (30, 90), "fixed_cost": (250, 1000), "mu": (-0.02, 0.06)}
    ours = study(GENERAL, progress=False, **sized({}, {"max_solves": 128}), **ranges)
    theirs = salib(GENERAL, ranges, sized(2048, 8))
    rng = np.random.default_rng(0)
    rows = GENERAL.replace(**{name: rng.uniform(*ends, 100) for name, ends in ranges.items()})
    full = np.isclose(batch(rows, wrt=()).S, rows.capacity + rows.demand_rate * rows.lead_time)
    gaps, both = abs(indices(ours) - indices(theirs)), indices(ours, "_conf")
    both += indices(theirs, "_conf")
    print(
        f"  The store is full at {full.mean():.0%} of points. {ours.solves} solves: {ours.method}"
    )
    print(f"  Largest gap {gaps.max():.4f}, at most {np.max(gaps / both):.2f} of the intervals")


if __name__ == "__main__":
    run_parts(readers, wide_usage, back_test, studies, kinked_study)
