"""Time this checkout beside the last release, in about 40 minutes. It needs the git history.

Name some of the parts (see the end) to run only those.
"""

import contextlib
import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from problems import near_the_example, random_general_items, random_items
from timing import ROOT, SCRATCH, SMOKE, python, run_parts, seconds, side_by_side, sized

from spotinv_jax import Params

RELEASE = "1d2cca5"
# A smoke run may have no history, so it compares the checkout with itself.
OLD = sized(Path(SCRATCH.name) / RELEASE, ROOT)
SIX_CALLS = "gradients", "batch", "sweep", "calibrate", "study", "cost_curve"
# For each engine: its model, a draw of items, and how many make a batch of about a second.
ENGINES = {
    "paper": ("paper", near_the_example, 500_000),
    "sulem": ("sulem", near_the_example, 500_000),
    "basic": ("optimal", random_items, 400),
    "general": ("optimal", random_general_items, 24),
    "dated": ("dated", random_general_items, 8),
}
OPTIMAL = sized(["basic", "general"], ["sulem"])
EVERY = sized(list(ENGINES), ["sulem"])


def new_folder() -> str:
    """Return an empty folder, which is removed at the end."""
    return tempfile.mkdtemp(dir=SCRATCH.name)


@contextlib.contextmanager
def process(
    source: Path, engine: str, count: int = 8, cache: str = "", **variables: str
) -> Iterator[Callable[[str], float]]:
    """Start `worker.py` on the code in `source`, and yield a function that times a call."""
    model, draw, _ = ENGINES[engine]
    items: Params = draw(count)
    fields = {name: np.broadcast_to(x, count) for name, x in items.given().items()}
    np.savez(file := Path(new_folder()) / "items.npz", **fields)
    command = [sys.executable, Path(__file__).with_name("worker.py"), file, model]
    settings = os.environ | {"PYTHONPATH": str(source), "SPOTINV_CACHE_DIR": cache} | variables
    settings["SPOTINV_NO_CACHE"] = "0" if cache else "1"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=settings, **pipes) as worker:
        worker.stdout.readline()  # its imports must not slow another process that is being timed

        def time(call: str) -> float:
            print(call, file=worker.stdin, flush=True)
            return float(worker.stdout.readline())

        yield time


def compare(label: str, before: float, now: float) -> None:
    """Print the release's figure, this checkout's, and their ratio."""
    print(f"  {label:36}{before:8.2f}{now:8.2f}   ratio {now / before:.2f}", flush=True)


def six_calls() -> None:
    """Seconds of compiling (a first call less a second) for six tools in turn: release, and now."""
    for engine in OPTIMAL:
        waits = np.zeros((2, 2, len(SIX_CALLS)))  # by process, code and call
        for code, source in enumerate((OLD, ROOT)):
            folder = new_folder()
            for turn in range(2):
                with process(source, engine, cache=folder) as time:
                    waits[turn, code] = [max(time(x) - time(x), 1e-3) for x in SIX_CALLS]
        first, second = waits
        for call, pair in zip(SIX_CALLS, first.T, strict=True):
            compare(f"{engine}, {call}", *pair)
        compare(f"{engine}, all six", *first.sum(axis=1))
        compare(f"{engine}, over the first gradients", *first.sum(axis=1) / first[:, 0])
        compare(f"{engine}, all six, second process", *second.sum(axis=1))


def first_calls() -> None:
    """Seconds for a first call in a new process, with no cache: the release, and now."""
    for engine, call in itertools.product(EVERY, sized(["solve", "gradients", "batch"], ["solve"])):
        times = []
        for source in (OLD, ROOT) * (1 if engine not in ("paper", "sulem") else sized(3, 1)):
            with process(source, engine) as time:
                times.append(time(call))
        compare(f"{engine}, {call}", np.median(times[::2]), np.median(times[1::2]))


def own_model() -> None:
    """Seconds for a first `gradients` of a user's own model: the release, and now."""
    for call in sized(["order quantity", "diffusion"], ["order quantity"]):
        times = []
        for source in (OLD, ROOT):
            with process(source, "basic") as time:
                times.append(time(call))
        compare(call, *times)


def plans() -> None:
    """Seconds for a plan's first `gradients`, and milliseconds later: the release, and now."""
    engine, first, later, own = sized("dated", "sulem"), [], [], []
    for _ in range(sized(3, 1)):
        with process(OLD, engine) as old, process(ROOT, engine) as new:
            times = np.array([[old("gradients"), new("gradients")] for _ in range(sized(20, 2))])
        first, later = [*first, times[0]], [*later, *times[1:]]
        with process(ROOT, engine) as time:
            own.append(time(sized("own plan", "solve")))
    compare("first", *np.median(first, axis=0))
    compare("later", *np.median(later, axis=0) * 1e3)
    compare("first: built in, and six own parts", np.median(first, axis=0)[1], np.median(own))


def point() -> None:
    """Microseconds for a point with gradients in a batch, taken in turn: the release, and now."""
    for engine in EVERY:
        count = sized(ENGINES[engine][2], 8)
        with process(OLD, engine, count) as old, process(ROOT, engine, count) as new:
            times = np.array([[old("batch"), new("batch")] for _ in range(12)])[1:]
        compare(engine, *np.median(times, axis=0) * 1e6 / count)


def hint() -> None:
    """Seconds for a first `gradients`, then milliseconds for a later one: no hint, and the hint."""
    for engine in OPTIMAL:
        with (
            process(ROOT, engine, SPOTINV_NO_KERNEL_HINTS="1") as plain,
            process(ROOT, engine) as hinted,
        ):
            times = np.array([[plain("gradients"), hinted("gradients")] for _ in range(20)])
        compare(f"{engine}, first", *times[0])
        compare(f"{engine}, later", *np.median(times[1:], axis=0) * 1e3)


def readme_tests() -> None:
    """Seconds for the README's `pytest`, from an empty cache: the release, and now."""
    options = "-m", "pytest", "-q", "-p", "no:cacheprovider", *sized([], ["tests/test_layout.py"])
    times = []
    for source in (OLD, ROOT):
        settings = {"PYTHONPATH": str(source), "SPOTINV_TEST_CACHE": new_folder()}
        with contextlib.chdir(source):
            times.append(seconds(partial(python, *options, SPOTINV_NO_CACHE="0", **settings)))
    compare("the quick tests", *times)


def runners() -> list[Callable[..., str]]:
    """Return functions that run the command, at the release and now. Each cache starts empty."""
    run = partial(python, "-P", "-m", "sensitivity", SPOTINV_NO_CACHE="0")
    if SMOKE:
        return [run, run]
    return [partial(run, PYTHONPATH=str(x), SPOTINV_CACHE_DIR=new_folder()) for x in (OLD, ROOT)]


def report() -> None:
    """Seconds for the report on the release's copper.toml: the release, and now."""
    copper = OLD / "examples" / "copper.toml"
    words = sized([copper], ["--model", "sulem"])
    old, new = side_by_side(*(partial(run, "report", *words) for run in runners()), rounds=5)
    compare("the first time", old.run + old.compile, new.run + new.compile)
    compare("afterwards", old.run, new.run)


def table() -> None:
    """Seconds for a table of 100 general items with service levels, from a warm cache."""
    items = pd.DataFrame(random_general_items(sized(100, 2)).given()).assign(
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
    if not SMOKE:
        OLD.mkdir()
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
        subprocess.run(["tar", "-x", "-C", OLD], input=archive, check=True)
    run_parts(six_calls, first_calls, plans, point, hint, own_model, report, table, readme_tests)
