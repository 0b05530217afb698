"""Timing on a machine whose speed drifts.

With BENCHMARK_SMOKE set, every benchmark does a token amount of work. That checks that it runs,
and its figures mean nothing.
"""

import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
import numpy as np

T = TypeVar("T")

ROOT = Path(__file__).parent.parent
SMOKE = bool(os.environ.get("BENCHMARK_SMOKE"))
SCRATCH = tempfile.TemporaryDirectory()
IMAGES = Path(SCRATCH.name) if SMOKE else ROOT / "docs" / "images"


def sized(full: T, smoke: T) -> T:
    """Return the size for a real run, or that for a smoke run."""
    return smoke if SMOKE else full


class Timing(NamedTuple):
    """Seconds for a warm call, and the extra that the first call spent on compiling."""

    run: float
    compile: float


def seconds(work: Callable[[], object]) -> float:
    """Time one call, waiting for its results."""
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def side_by_side(*works: Callable[[], object], rounds: int = 7) -> list[Timing]:
    """Time the calls in turn, so that drift affects them alike, and take medians."""
    first = [seconds(work) for work in works]
    rounds = sized(rounds, 1)
    warm = np.median([[seconds(work) for work in works] for _ in range(rounds)], axis=0)
    return [Timing(run, max(cold - run, 1e-3)) for run, cold in zip(warm, first, strict=True)]


def python(*arguments: object, **environment: str) -> str:
    """Run a new interpreter, and return what it prints."""
    command = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(command, env=os.environ | environment, text=True)


def show(label: str, timing: Timing, points: int = 1, remark: str = "") -> None:
    """Print one line of results."""
    each = timing.run / points
    scale, unit = (1, "s") if each >= 0.1 else (1e-3, "ms") if each >= 1e-4 else (1e-6, "us")
    compiling = f"compile {timing.compile:4.1f} s" if timing.compile > 0.5 else ""
    print(f"  {label:42}{each / scale:9.3g} {unit:4}{compiling:16}{remark}", flush=True)


def run_parts(*parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or else all."""
    known = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"Unknown part {unknown.pop()!r}. Choose from {', '.join(known)}.")
    if not SMOKE:
        os.environ.setdefault("SPOTINV_NO_CACHE", "1")  # so that compiling is timed too
    print(f"{platform.platform()}, {os.cpu_count()} cores, JAX {jax.__version__}", jax.devices())
    for name in sys.argv[1:] or known:
        print(known[name].__doc__, flush=True)
        known[name]()
