"""Time this checkout beside the first release, in about 15 minutes. It needs the git history.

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
from problems import random_general_items, random_items
from timing import ROOT, python, run_parts, side_by_side

from spotinv_jax import Params

RELEASE = "8e24669"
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
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=settings, **pipes) as worker:

        def time(call: str) -> float:
            print(call, file=worker.stdin, flush=True)
            return float(worker.stdout.readline())

        yield time


def first_calls() -> None:
    """Seconds for first calls, each line in a new process: the release, basic, general."""
    basic, general = random_items(1), random_general_items(1)
    after_gradients = "gradients", "another wrt", "jax.grad", "jax.jacrev"
    for calls in (("solve",), after_gradients, ("hessian",)):
        columns = []
        for source, items in ((OLD, basic), (ROOT, basic), (ROOT, general)):
            with process(source, items) as time:
                columns.append([time(call) for call in calls])
        for call, times in zip(calls, np.transpose(columns), strict=True):
            label = call if call == calls[0] else f"  then {call}"
            print(f"  {label:24}", *(f"{x:8.2f}" for x in times), flush=True)


def own_model() -> None:
    """Seconds for a first `gradients` in a new process: the paper's model, and a user's own."""
    times = {"paper": [], "order quantity": [], "diffusion": []}
    for call in [*times] * 5:
        with process(ROOT, random_items(1)) as time:
            times[call].append(time(call))
    print(*(f"  {call} {np.median(each):.2f}" for call, each in times.items()))


def cache() -> None:
    """Seconds for `gradients` in a new process, with an empty cache and then a warm one."""
    for label, items in (("basic", random_items(1)), ("general", random_general_items(1))):
        folder, times = new_folder(), []
        for _ in range(2):
            with process(ROOT, items, folder) as time:
                times.append(time("enable_cache") + time("gradients"))
        print(f"  {label:10}{times[0]:8.2f}{times[1]:8.2f}   ratio {times[1] / times[0]:.2f}")


def point() -> None:
    """Milliseconds for a basic point with gradients, taken in turn: the release, and now."""
    items = random_items(400)
    with process(OLD, items) as old, process(ROOT, items) as new:
        for label, call, points in (("in a batch", "batch", 400), ("alone", "gradients", 1)):
            times = np.array([[old(call), new(call)] for _ in range(22)])[1:] * 1e3 / points
            before, now = np.median(times, axis=0)
            ratio = np.median(times[:, 1] / times[:, 0])
            print(f"  {label:12}{before:8.2f}{now:8.2f}   ratio {ratio:.2f}", flush=True)


def report() -> None:
    """Seconds for `spotinv report`, from start to exit: the first time, and afterwards."""
    cases = {
        "metal, at the release": (OLD, "metal.toml"),
        "metal": (ROOT, "metal.toml"),
        "oil (general)": (ROOT, "oil.toml", "--mu", 0.03, "--sigma", 0.4, "--y-bar", 80),
        "copper (general, service level)": (ROOT, "copper.toml"),
    }
    reports = [
        partial(
            python,
            *("-P", "-m", "sensitivity", "report", source / "examples" / file, *flags),
            PYTHONPATH=str(source),
            SPOTINV_CACHE_DIR=new_folder(),
        )
        for source, file, *flags in cases.values()
    ]
    timings = side_by_side(*reports, rounds=5)
    for label, (run, extra) in zip(cases, timings, strict=True):
        print(f"  {label:34}{run + extra:8.1f}{run:8.1f}   ratio {run / timings[0].run:.2f}")


if __name__ == "__main__":
    with SCRATCH:
        OLD.mkdir()
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
        subprocess.run(["tar", "-x", "-C", OLD], input=archive, check=True)
        run_parts(first_calls, own_model, cache, point, report)
