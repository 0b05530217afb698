"""Axes and ranges on the command line, and a grid's rows streamed to a file or a pipe."""

import collections
import contextlib
import json
import math
import sys
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from sensitivity._common.figures import plain
from sensitivity._common.items import given_names
from sensitivity.cases.case import Case
from sensitivity.cases.inputs import chosen_fields, flag
from sensitivity.cases.journal import tell
from sensitivity.files.output import Append, appending, as_csv, check_table_size
from sensitivity.files.writing import Draft
from sensitivity.sweeps import Sweep, check_size, describe_counts, on_grid, rows_of, solve_chunks
from spotinv_jax import Params, Status
from spotinv_jax.extend import pose
from spotinv_jax.fields import OUTPUTS, check_output, field_names

# Rows are written once this many are waiting, or this many seconds have passed.
_PIECE_ROWS = 50_000
_PIECE_SECONDS = 2.0
_MAX_AXIS = 10**8  # an axis is held whole, unlike the grid
_MAX_PLOTTED = 1_000_000


def _axis_length(name: str, text: str) -> int:
    if ":" not in text:
        return text.count(",") + 1
    with contextlib.suppress(ValueError):
        _, _, count = text.split(":")
        if float(count).is_integer() and float(count) >= 1:
            return int(float(count))
    raise ValueError(
        f"Cannot read {flag(name)} {text}. Write START:STOP:COUNT, as in 0:0.02:50, or a list."
    )


def _parse_axis(name: str, text: str, case: Case) -> np.ndarray:
    if ":" not in text:
        return np.array([case.number(name, value) for value in text.split(",")])
    start, stop = (case.number(name, end) for end in text.split(":")[:2])
    return np.linspace(start, stop, _axis_length(name, text))


def ranges_of(case: Case, texts: Mapping[str, str]) -> dict[str, tuple[float, float]]:
    """Read the ranges of a study, in the item's units."""
    if not field_names(texts):
        raise ValueError("A study needs a range, such as --mu -0.02:0.06.")
    ranges = {}
    for name, text in texts.items():
        if text.count(":") != 1:
            raise ValueError(
                f"Cannot read {flag(name)} {text}. Write a range as LOW:HIGH, as in 0:0.02."
            )
        low, high = (case.number(name, end) for end in text.split(":"))
        ranges[name] = low, high
    return ranges


def check_axes(
    texts: Mapping[str, str], of: str | None, to_plot: bool, output: Path | None
) -> None:
    """Refuse, before any work is done, a grid that could not be solved, drawn or written."""
    if not field_names(texts):
        raise ValueError("A sweep needs an axis, such as --mu 0:0.02:50 or --sigma 0.1,0.2.")
    lengths = {name: _axis_length(name, text) for name, text in texts.items()}
    check_size(list(lengths.values()))
    for name, length in lengths.items():
        if length > _MAX_AXIS:
            raise ValueError(
                f"{flag(name)} has {length:,} values, and the limit for one axis is {_MAX_AXIS:,}."
            )
    points = math.prod(lengths.values())
    check_output(of or OUTPUTS[0])
    if to_plot and (len(texts) > 2 or points > _MAX_PLOTTED):
        raise ValueError(f"--plot draws one or two axes, and at most {_MAX_PLOTTED:,} points.")
    if output:
        check_table_size(output, points)


@contextlib.contextmanager
def _destination(
    output: Path | None, as_json: bool, summary: dict
) -> Iterator[tuple[Append, Draft | None]]:
    """Yield the function that writes rows, and its file. JSON ends with `summary`."""
    pieces = 0

    def print_piece(frame: pd.DataFrame) -> None:
        nonlocal pieces
        if as_json:
            rows = (json.dumps(plain(row)) for row in frame.to_dict("records"))
            print(",\n" if pieces else '{"points": [\n', ",\n".join(rows), sep="", end="")
        else:
            print(as_csv(frame, header=not pieces), end="")
        pieces += 1

    if output:
        with appending(output, lambda path: tell(f"The finished rows are in {path}.")) as file:
            yield file
    else:
        yield print_piece, None
    if as_json:
        print(json.dumps(summary) if output else f"\n], {json.dumps(summary)[1:]}")


def stream(
    case: Case,
    texts: Mapping[str, str],
    wrt: str | None,
    tolerance: float | None,
    output: Path | None,
    as_json: bool,
    keep: bool,
) -> Sweep | None:
    """Solve a grid, and write its rows as they are finished. To `keep` them too takes memory."""
    axes = {name: _parse_axis(name, text, case) for name, text in texts.items()}
    corner = case.varied(**{name: axis[0] for name, axis in axes.items()})
    probe = corner.params.replace(**{name: axis[:1] for name, axis in axes.items()})
    fault = pose(probe, corner.model).violation()
    if fault:
        raise ValueError(fault)
    params = on_grid(corner.params, axes)
    problem = pose(params, corner.model, case.origin.resolution)
    names = given_names(chosen_fields(wrt, params.given()), params)

    model = problem.model.name
    counts = collections.Counter(dict.fromkeys(Status, 0))
    summary = {"model": model, "axes": {name: len(axis) for name, axis in axes.items()}}
    kept = []
    waiting: list[pd.DataFrame] = []
    with _destination(output, as_json, summary) as (append, file):

        def flush() -> float:
            pieces = waiting.copy()
            waiting.clear()
            if pieces:
                append(pd.concat(pieces))
            return time.monotonic()

        flushed = 0.0
        try:
            for rows, found in solve_chunks(problem, names, True, tolerance):
                points = Params(**dict(zip(params.given(), rows_of(params, rows), strict=True)))
                varied = {name: getattr(points, name) for name in axes}
                chunk = Sweep.of(points, varied, model, names, found)
                waiting.append(chunk.to_pandas())
                counts.update(chunk.counts)
                if keep:
                    kept.append(found)
                is_full = len(waiting) * chunk.s.size >= _PIECE_ROWS
                if is_full or time.monotonic() > flushed + _PIECE_SECONDS:
                    flushed = flush()
                if getattr(sys.stdout, "is_unread", False) and not (output or keep):
                    return None  # the reader has seen enough, and nothing else was asked for
        finally:
            flush()
        summary["counts"] = {status.name: count for status, count in counts.items()}

    tell(describe_counts(counts) + (f"; written to {file}." if file else "."))
    tell(*(f"{status.name}: {status.message}" for status in +counts if status is not Status.OK))
    if not keep:
        return None
    whole = jax.tree.map(
        lambda *parts: np.concatenate(parts).reshape(problem.shape + parts[0].shape[1:]), *kept
    )
    return Sweep.of(params, axes, model, names, whole)
