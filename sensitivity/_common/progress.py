"""What long work shows to someone who is watching, on a terminal or in a notebook."""

import contextlib
import shutil
import sys
import threading
from collections.abc import Iterator

from tqdm import tqdm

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

    (timer := threading.Timer(_SECONDS_BEFORE_BAR, say)).start()
    try:
        yield
    finally:
        timer.cancel()
