"""Where the command's output goes: results, notes, JSON and pictures."""

import contextlib
import contextvars
import dataclasses
import datetime
import json
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sensitivity._common.formatting import plain
from sensitivity.files.reading import Doubt, Reading, doubts_section
from sensitivity.files.writing import replacing
from sensitivity.reports.about import About

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


@dataclasses.dataclass
class Ledger:
    """What one run of the command has read, and what it doubts."""

    readings: list[Reading] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)


ledger: contextvars.ContextVar[Ledger] = contextvars.ContextVar("ledger")


def note(*lines: str) -> None:
    """Tell the user something that is not part of the result. A `Doubt` is also kept, once."""
    for line in lines:
        if not isinstance(line, Doubt):
            print(f"spotinv: {line}", file=sys.stderr)
        elif line not in ledger.get().doubts:
            ledger.get().doubts.append(str(line))
            print(f"spotinv: Warning: {line}", file=sys.stderr)


def show_reading(reading: Reading, with_columns: bool = True) -> None:
    """Say how a file was read, and keep that for the JSON and the page."""
    ledger.get().readings.append(reading)
    note(*([reading.as_text()] if with_columns else reading.notes), *map(Doubt, reading.doubts))


def about_the_run(day: np.datetime64 | None) -> About:
    """Return what a report of that `day` rests on. With no dated file, the day is today."""
    today = np.datetime64(datetime.date.today())
    return About(today if day is None else day, ledger.get().doubts, ledger.get().readings)


def as_json(value: dict[str, Any]) -> str:
    """Return strict JSON, with the run's doubts and readings."""
    kept = ledger.get()
    account = {"doubts": kept.doubts, "readings": [x.as_json() for x in kept.readings]}
    return json.dumps(plain(value | account), indent=2, allow_nan=False)


def as_text(sections: Iterable[str]) -> str:
    """Return any doubts and then the sections that are not empty, with blank lines between."""
    return "\n\n".join(filter(None, [str(doubts_section(ledger.get().doubts)), *sections]))


def print_json(value: dict[str, Any]) -> None:
    """Print the result `as_json`."""
    print(as_json(value))


def print_sections(sections: Iterable[str]) -> None:
    """Print the result `as_text`."""
    print(as_text(sections))


def check_destination(path: Path | None, *inputs: Path | None) -> None:
    """Refuse, before any work is done, to write where it would fail or destroy an input."""
    if path is None:
        return
    folder = Path(os.path.realpath(path)).parent
    if (path.exists() and not path.is_file()) or not (
        folder.is_dir() and os.access(folder, os.W_OK)
    ):
        raise ValueError(
            f"Cannot write {path}: it must be a file in a folder that exists and can be written."
        )
    if path.exists() and any(each and each.exists() and path.samefile(each) for each in inputs):
        raise ValueError(f"{path} is an input. Choose another name for the output.")


def check_picture(path: Path | None) -> None:
    """Refuse a picture that could not be saved."""
    check_destination(path)
    if path and path.suffix.lower() not in _PICTURES:
        raise ValueError(f"Cannot tell the format of {path}. End it in {', '.join(_PICTURES)}.")


@contextlib.contextmanager
def picture(path: Path, panels: int = 1) -> Iterator[list["Axes"]]:
    """Yield axes side by side, and save what is drawn on them."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(1.6 + 4.6 * panels, 4.4), layout="constrained")
    yield list(figure.subplots(1, panels, squeeze=False)[0])
    with replacing(path) as draft:
        figure.savefig(draft.path, dpi=130, format=path.suffix[1:].lower())
    note(f"Drew {draft}.")


def is_page(path: Path) -> bool:
    """Whether `path` asks for an HTML page."""
    return path.suffix.lower() in (".html", ".htm")


def write_page(path: Path, html: str) -> None:
    """Save a page, whole or not at all."""
    with replacing(path) as draft:
        draft.path.write_text(html, "utf-8", "xmlcharrefreplace")
    note(f"Wrote {draft}.")
