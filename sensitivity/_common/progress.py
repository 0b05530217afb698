"""Long work: spread over the cores, and shown to someone who is watching."""

import collections
import contextlib
import math
import os
import shutil
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
from tqdm import tqdm

T = TypeVar("T")
U = TypeVar("U")

_SECONDS_BEFORE_BAR = 1.0
_said: set[str] = set()


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell, and no file or pipe."""
    in_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "google.colab", "marimo"))
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(size: int | None, unit: str, wanted: bool) -> tqdm:
    """Return a bar on standard error, which appears only once the work proves slow."""
    # tqdm draws nothing on a terminal that reports no size, as some do in containers.
    columns, lines = shutil.get_terminal_size()
    return tqdm(
        total=size,
        unit=f" {unit}",
        unit_scale=True,
        ncols=columns - 1,
        nrows=lines,
        delay=_SECONDS_BEFORE_BAR,
        disable=not (wanted and is_watched()),
    )


@contextlib.contextmanager
def saying_if_slow(text: str) -> Iterator[None]:
    """Say `text`, once in a process, if the work inside proves slow."""

    def say() -> None:
        if text not in _said and is_watched():
            _said.add(text)
            print(text, file=sys.stderr, flush=True)

    timer = threading.Timer(_SECONDS_BEFORE_BAR, say)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def worker_count() -> int:
    """Return how many tasks to keep in flight. One task keeps one core busy per device."""
    if jax.process_count() > 1:
        return 1  # all processes must launch their tasks in the same order
    if jax.default_backend() != "cpu":
        return 2  # one on the device, while the host prepares the next
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil((cores or 1) / jax.local_device_count())


def in_order(function: Callable[[U], T], inputs: Sequence[U]) -> Iterator[T]:
    """Map on threads, never running far ahead of the consumer."""
    yield from map(function, inputs[:1])  # alone, so that only one thread compiles
    workers = worker_count()
    with ThreadPoolExecutor(workers) as pool:
        pending: collections.deque = collections.deque()
        for value in inputs[1:]:
            pending.append(pool.submit(function, value))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def with_progress(
    function: Callable[[U], T], inputs: Sequence[U], unit: str, wanted: bool = True
) -> Iterator[T]:
    """Like `in_order`, with a bar that counts the inputs."""
    with progress_bar(len(inputs), unit, wanted) as bar:
        for result in in_order(function, inputs):
            yield result
            bar.update()
