"""The command that solves a grid, and streams its rows to a file or a pipe."""

import argparse
import collections
import contextlib
import json
import math
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

from sensitivity._common.formatting import plain
from sensitivity._common.items import given_names
from sensitivity.cli.console import check_destination, check_picture, note, picture
from sensitivity.cli.inputs import Given, field_list, gather_or_example, model_options
from sensitivity.cli.options import flag
from sensitivity.files.output import Append, appending, as_csv, check_table_path
from sensitivity.files.writing import Draft
from sensitivity.sweeps.api import on_grid
from sensitivity.sweeps.chunks import check_size, rows_of, solve_chunks
from sensitivity.sweeps.result import Sweep, describe_counts
from spotinv_jax import Params, Status
from spotinv_jax.extend import get_model, pose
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


def _parse_axis(name: str, text: str, given: Given) -> np.ndarray:
    if ":" not in text:
        return np.array([given.number(name, value) for value in text.split(",")])
    start, stop = (given.number(name, end) for end in text.split(":")[:2])
    return np.linspace(start, stop, _axis_length(name, text))


def _grid(args: argparse.Namespace) -> tuple[Params, dict[str, np.ndarray], dict[str, Any]]:
    """Return the item with its axes spread out, the axes, and the model and its resolution."""
    ranges = {name: text for name, text in args.fields.items() if ":" in text or "," in text}
    if not ranges:
        raise ValueError("A sweep needs an axis, such as --mu 0:0.02:50 or --sigma 0.1,0.2.")
    check_size([_axis_length(name, text) for name, text in ranges.items()])
    for name, text in ranges.items():
        if (length := _axis_length(name, text)) > _MAX_AXIS:
            raise ValueError(
                f"{flag(name)} has {length:,} values, and the limit for one axis is {_MAX_AXIS:,}."
            )
    given = gather_or_example(args, args.file, skip=field_names(ranges))
    axes = {name: _parse_axis(name, text, given) for name, text in ranges.items()}
    corner = given.params(args, **{name: axis[0] for name, axis in axes.items()})

    probe = corner.replace(**{name: axis[:1] for name, axis in axes.items()})
    if fault := pose(probe, **(options := model_options(args, given))).violation():
        raise ValueError(fault)
    return on_grid(corner, axes), axes, options


@contextlib.contextmanager
def _destination(args: argparse.Namespace, summary: dict) -> Iterator[tuple[Append, Draft | None]]:
    """Yield the function that writes rows, and its file. JSON ends with `summary`."""
    pieces = 0

    def print_piece(frame: pd.DataFrame) -> None:
        nonlocal pieces
        if args.json:
            rows = (json.dumps(plain(row)) for row in frame.to_dict("records"))
            print(",\n" if pieces else '{"points": [\n', ",\n".join(rows), sep="", end="")
        else:
            print(as_csv(frame, header=not pieces), end="")
        pieces += 1

    if args.output:
        with appending(args.output, lambda path: note(f"The finished rows are in {path}.")) as file:
            yield file
    else:
        yield print_piece, None
    if args.json:
        print(json.dumps(summary) if args.output else f"\n], {json.dumps(summary)[1:]}")


def _check_plot(args: argparse.Namespace, axes: dict[str, np.ndarray]) -> None:
    check_picture(args.plot)
    check_output(args.of or OUTPUTS[0])
    if args.plot and (len(axes) > 2 or np.prod([*map(len, axes.values())]) > _MAX_PLOTTED):
        raise ValueError(f"--plot draws one or two axes, and at most {_MAX_PLOTTED:,} points.")


def run(args: argparse.Namespace) -> None:
    """Solve a grid, writing its rows as they are finished."""
    params, axes, options = _grid(args)
    wrt = given_names(field_list(args.wrt, params.given()), params)
    _check_plot(args, axes)
    check_destination(args.output, args.file)
    if args.output:
        check_table_path(args.output, math.prod(map(len, axes.values())))

    model, kept = get_model(options["model"]), []
    counts = collections.Counter(dict.fromkeys(Status, 0))
    summary = {"model": model.name, "axes": {name: len(axis) for name, axis in axes.items()}}
    waiting: list[pd.DataFrame] = []
    with _destination(args, summary) as (append, file):

        def flush() -> float:
            pieces, waiting[:] = waiting[:], []
            if pieces:
                append(pd.concat(pieces))
            return time.monotonic()

        flushed = 0.0
        try:
            for rows, found in solve_chunks(pose(params, **options), wrt, True):
                points = Params(**dict(zip(params.given(), rows_of(params, rows), strict=True)))
                chunk = Sweep.of(
                    points, {name: getattr(points, name) for name in axes}, model.name, wrt, found
                )
                waiting.append(chunk.to_pandas())
                counts.update(chunk.counts)
                if args.plot:
                    kept.append(found)
                if (
                    len(waiting) * chunk.s.size >= _PIECE_ROWS
                    or time.monotonic() > flushed + _PIECE_SECONDS
                ):
                    flushed = flush()
        finally:
            flush()
        summary["counts"] = {status.name: count for status, count in counts.items()}

    note(describe_counts(counts) + (f"; written to {file}." if file else "."))
    note(*(f"{status.name}: {status.message}" for status in +counts if status is not Status.OK))
    if args.plot:
        from sensitivity.plots import plot_sweep

        shape = tuple(map(len, axes.values()))
        whole = jax.tree.map(
            lambda *parts: np.concatenate(parts).reshape(shape + parts[0].shape[1:]), *kept
        )
        with picture(args.plot) as (ax,):
            plot_sweep(Sweep.of(params, axes, model.name, wrt, whole), args.of, ax=ax)
