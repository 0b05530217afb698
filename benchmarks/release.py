"""Time this checkout beside the last release, in about 15 minutes. It needs the git history.

Name some of the parts (see the end) to run only those.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from problems import random_general_items, random_items
from timing import ROOT, python, run_parts, seconds, side_by_side

from spotinv_jax import Params

RELEASE = "d67dfd3"
SCRATCH = tempfile.TemporaryDirectory()
OLD = Path(SCRATCH.name) / RELEASE


def new_folder() -> str:
    """Return an empty folder, which is removed at the end."""
    return tempfile.mkdtemp(dir=SCRATCH.name)


@contextlib.contextmanager
def process(source: Path, items: Params, cache: str = "") -> Iterator[Callable[[str], float]]:
    """Start `worker.py` on the code in `source`, and yield a function that times a call."""
    np.savez(file := Path(new_folder()) / "items.npz", **items.given())
    command = [sys.executable, Path(__file__).with_name("worker.py"), file]
    settings = os.environ | {"PYTHONPATH": str(source), "SPOTINV_CACHE_DIR": cache}
    settings["SPOTINV_NO_CACHE"] = str(int(not cache))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=settings, **pipes) as worker:

        def time(call: str) -> float:
            print(call, file=worker.stdin, flush=True)
            return float(worker.stdout.readline())

        yield time


def compare(label: str, before: float, now: float) -> None:
    """Print the release's figure, this checkout's, and their ratio."""
    print(f"  {label:28}{before:8.2f}{now:8.2f}   ratio {now / before:.2f}", flush=True)


def first_gradients() -> None:
    """Seconds for a first `gradients` in a new process, with no cache: the release, and now."""
    for label, items in (("basic", random_items(1)), ("general", random_general_items(1))):
        times = []
        for source in (OLD, ROOT):
            with process(source, items) as time:
                times.append(time("gradients"))
        compare(label, *times)


def own_model() -> None:
    """Seconds for a first `gradients` in a new process: the paper's model, and a user's own."""
    times = {"paper": [], "order quantity": [], "diffusion": []}
    for call in [*times] * 3:
        with process(ROOT, random_items(1)) as time:
            times[call].append(time(call))
    print(*(f"  {call} {np.median(each):.2f}" for call, each in times.items()))


def cache() -> None:
    """Seconds for `gradients` and a report in a new process, with an empty cache and a warm one."""
    for label, items in (("basic", random_items(1)), ("general", random_general_items(1))):
        folder, times = new_folder(), []
        for _ in range(2):
            with process(ROOT, items, folder) as time:
                times.append(time("enable_cache") + time("gradients"))
        print(f"  {label:10}{times[0]:8.2f}{times[1]:8.2f}   ratio {times[1] / times[0]:.2f}")
    (run,) = side_by_side(partial(runners()[1], "report", ROOT / "examples/copper.toml"), rounds=3)
    print(f"  {'report':10}{run.run + run.compile:8.2f}{run.run:8.2f}")


def point() -> None:
    """Milliseconds for a point with gradients in a batch, taken in turn: the release, and now."""
    for label, items in (("basic", random_items(400)), ("general", random_general_items(12))):
        with process(OLD, items) as old, process(ROOT, items) as new:
            times = np.array([[old("batch"), new("batch")] for _ in range(8)])[1:]
        compare(label, *np.median(times, axis=0) * 1e3 / items.mu.size)


def runners() -> list[Callable[..., str]]:
    """Return functions that run the command, at the release and now. Each cache starts empty."""
    run = partial(python, "-P", "-m", "sensitivity", SPOTINV_NO_CACHE="0")
    return [partial(run, PYTHONPATH=str(x), SPOTINV_CACHE_DIR=new_folder()) for x in (OLD, ROOT)]


def report() -> None:
    """Seconds for the report on the release's copper.toml: the release, and now."""
    copper = OLD / "examples" / "copper.toml"
    old, new = side_by_side(*(partial(run, "report", copper) for run in runners()), rounds=5)
    compare("the first time", old.run + old.compile, new.run + new.compile)
    compare("afterwards", old.run, new.run)


def table() -> None:
    """Seconds for a table of 100 general items with service levels, from a warm cache."""
    items = pd.DataFrame(random_general_items(100).given()).assign(
        shortage_cost=None, service_level=0.9
    )
    items.dropna(axis=1).to_csv(file := Path(new_folder()) / "items.csv", index=False)
    pd.read_csv(file).head(2).to_csv(few := file.with_name("few.csv"), index=False)
    times = []
    for run in runners():
        run("report", few)  # fills the cache
        times.append(seconds(partial(run, "report", file)))
    compare("100 items", *times)


if __name__ == "__main__":
    with SCRATCH:
        OLD.mkdir()
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
        subprocess.run(["tar", "-x", "-C", OLD], input=archive, check=True)
        run_parts(first_gradients, point, report, table, own_model, cache)
