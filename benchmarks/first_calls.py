"""Time first calls, which are mostly compiling, each in a new process. It takes ten minutes.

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
from problems import near_the_example, random_general_items, random_items
from timing import ROOT, SCRATCH, python, run_parts, side_by_side, sized

SIX_CALLS = "gradients", "batch", "sweep", "calibrate", "study", "cost_curve"
# For each engine: its model, and a draw of items.
ENGINES = {
    "paper": ("paper", near_the_example),
    "sulem": ("sulem", near_the_example),
    "basic": ("optimal", random_items),
    "general": ("optimal", random_general_items),
    "dated": ("dated", random_general_items),
}
OPTIMAL = sized(["basic", "general"], ["sulem"])


def new_folder() -> str:
    """Return an empty folder, which is removed at the end."""
    return tempfile.mkdtemp(dir=SCRATCH.name)


@contextlib.contextmanager
def process(engine: str, cache: str = "", **variables: str) -> Iterator[Callable[[str], float]]:
    """Start `worker.py`, and yield a function that times a call. By default it has no cache."""
    model, draw = ENGINES[engine]
    file = Path(new_folder()) / "items.npz"
    np.savez(file, **{name: np.broadcast_to(x, 8) for name, x in draw(8).given().items()})
    command = [sys.executable, Path(__file__).with_name("worker.py"), file, model]
    own_cache = {"SPOTINV_CACHE_DIR": cache, "SPOTINV_NO_CACHE": "0" if cache else "1"}
    settings = os.environ | sized(own_cache, {}) | variables
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=settings, **pipes) as worker:
        worker.stdout.readline()  # its imports must not slow another process that is being timed

        def time(call: str) -> float:
            print(call, file=worker.stdin, flush=True)
            return float(worker.stdout.readline())

        yield time


def show(label: str, *figures: float) -> None:
    """Print one line of results."""
    print(f"  {label:36}", *(f"{x:8.2f}" for x in figures), flush=True)


def first_calls() -> None:
    """Seconds for a first call in a new process, with no cache."""
    calls = sized(["solve", "gradients", "batch"], ["solve"])
    for engine, call in itertools.product(sized(ENGINES, ["sulem"]), calls):
        with process(engine) as time:
            show(f"{engine}, {call}", time(call))


def six_calls() -> None:
    """Seconds of compiling (a first call less a second) for six tools in turn, in two processes."""
    for engine in OPTIMAL:
        folder = new_folder()
        waits = []
        for _ in range(sized(2, 1)):
            with process(engine, cache=folder) as time:
                waits.append([max(time(call) - time(call), 1e-3) for call in SIX_CALLS])
        for call, pair in zip(SIX_CALLS, np.transpose(waits), strict=True):
            show(f"{engine}, {call}", *pair)
        show(f"{engine}, all six", *np.sum(waits, axis=1))


def own_models() -> None:
    """Seconds for a first `gradients` of a user's own model or plan."""
    for call in sized(["order quantity", "diffusion", "own plan"], ["order quantity"]):
        with process("dated" if call == "own plan" else "basic") as time:
            show(call, time(call))


def hint() -> None:
    """Seconds for a first `gradients`, then milliseconds for a later one: no hint, and the hint."""
    for engine in OPTIMAL:
        with process(engine, SPOTINV_NO_KERNEL_HINTS="1") as plain, process(engine) as hinted:
            times = np.array([[plain("gradients"), hinted("gradients")] for _ in range(20)])
        show(f"{engine}, first", *times[0])
        show(f"{engine}, later", *np.median(times[1:], axis=0) * 1e3)


def report() -> None:
    """Seconds for the report on copper.toml: from an empty cache, and afterwards."""
    own_cache = {"SPOTINV_CACHE_DIR": new_folder(), "SPOTINV_NO_CACHE": "0"}
    words = sized([ROOT / "examples" / "copper.toml"], ["--model", "sulem"])
    command = partial(python, "-m", "sensitivity", "report", *words, **sized(own_cache, {}))
    (timing,) = side_by_side(command, rounds=5)
    show("report", timing.run + timing.compile, timing.run)


if __name__ == "__main__":
    run_parts(first_calls, six_calls, own_models, hint, report)
