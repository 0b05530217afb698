"""Timing on a machine whose speed drifts."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np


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
    warm = np.median([[seconds(work) for work in works] for _ in range(rounds)], axis=0)
    return [Timing(run, max(cold - run, 0)) for run, cold in zip(warm, first, strict=True)]


def python(*arguments: object, **environment: str) -> str:
    """Run a new interpreter, and return what it prints."""
    command = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(command, env=os.environ | environment, text=True)
