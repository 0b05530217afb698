"""The command that reads targets and bounds, and fits an item to them."""

import argparse
import dataclasses
from pathlib import Path

import pandas as pd

from sensitivity.calibration.api import calibrate
from sensitivity.calibration.targets import column_names
from sensitivity.cli.console import (
    check_picture,
    note,
    picture,
    print_json,
    print_sections,
    show_reading,
)
from sensitivity.cli.inputs import (
    Given,
    field_list,
    field_name,
    gather_or_example,
    model_options,
)
from sensitivity.cli.reading import read
from sensitivity.files.items.records import read_records
from sensitivity.files.items.single import is_item_file
from sensitivity.files.units.amounts import SHARE
from spotinv_jax.fields import FIELDS


def _parse_bound(text: str, given: Given) -> tuple[str, tuple[float | None, float | None]]:
    label, _, ends = text.partition("=")
    if ends.count(":") != 1:
        raise ValueError(f"Cannot read the bound {text!r}. Write it as sigma=0.1:0.5, or mu=0:")
    name = field_name(label)
    low, high = (given.number(name, end) if end else None for end in ends.split(":"))
    return name, (low, high)


def _read_targets(path: Path, args: argparse.Namespace, given: Given) -> pd.DataFrame:
    records = read(read_records, "items", path, args, column_names(FIELDS), labels=given.labels)
    for row, problem in records.problems.items():
        raise ValueError(f"{path}, row {row}: {problem}")
    show_reading(records.reading)
    if SHARE in records.numbers:
        raise ValueError(f"{path}: Give the holding cost of a target in money, and not as a share.")
    for name, gaps in records.numbers.filter(list(FIELDS)).isna().items():
        if gaps.any():
            rows = ", ".join(map(str, gaps.index[gaps]))
            note(f"{name} is empty in these rows, so the item's value is used: {rows}.")
    return records.numbers


def run(args: argparse.Namespace) -> None:
    """Fit an item to a table of targets."""
    items = [path for path in args.files if is_item_file(path)]
    tables = [path for path in args.files if not is_item_file(path)]
    if len(tables) != 1 or len(items) > 1:
        raise ValueError("Give one table of targets, and at most one item (.toml).")
    check_picture(args.plot)
    given = gather_or_example(args, items[0] if items else None)
    targets = _read_targets(tables[0], args, given)
    complete = [name for name in FIELDS if name in targets and targets[name].notna().all()]
    given.offer({name: targets[name].iloc[0] for name in complete}, tables[0].name)

    result = calibrate(
        given.params(args),
        targets,
        field_list(args.fit, given.values),
        bounds=dict(_parse_bound(text, given) for text in args.bound),
        starts=args.starts,
        seed=args.seed,
        max_steps=args.max_steps,
        **model_options(args, given),
    )
    if args.json:
        fields = {
            name: value for name, value in dataclasses.asdict(result).items() if name[0] != "_"
        }
        fields |= {"params": result.params.given(), "start": result.start.given()}
        print_json(
            fields | {"targets": result.to_pandas().to_dict("records"), "message": result.message}
        )
    else:
        print_sections([str(result)])
    if args.plot:
        with picture(args.plot) as (ax,):
            result.plot(ax)
