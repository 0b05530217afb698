"""The progress bar that long work shows on a terminal."""

import shutil

from tqdm import tqdm

_SECONDS_BEFORE_BAR = 1.0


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
        disable=None if wanted else True,  # None: only on a terminal
    )
