"""The command that reads targets or a log of orders, and fits an item to them."""

import argparse
import dataclasses
from pathlib import Path

import pandas as pd

from sensitivity.calibration.api import calibrate
from sensitivity.calibration.order_log import COLUMNS
from sensitivity.calibration.orders import calibrate_orders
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
from sensitivity.files.reading import Doubt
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
    known = (*column_names(FIELDS), "order_now")
    records = read(read_records, "items", path, args, known, labels=given.labels)
    for row, problem in records.problems.items():
        raise ValueError(f"{path}, row {row}: {problem}")
    show_reading(records.reading)
    if SHARE in records.numbers:
        raise ValueError(f"{path}: Give the holding cost of a target in money, and not as a share.")
    if "order_now" in records.numbers:
        return records.numbers
    for name, gaps in records.numbers.filter(list(FIELDS)).isna().items():
        if gaps.any():
            rows = ", ".join(map(str, gaps.index[gaps]))
            note(f"{name} is empty in these rows, so the item's value is used: {rows}.")
    return records.numbers


def _fit_to_orders(args: argparse.Namespace, given: Given, log: pd.DataFrame) -> None:
    if args.plot or args.bound or args.starts != 1:
        raise ValueError("--plot, --bound and --starts are for targets, not for a log of orders.")
    if "review_period" not in given.values:
        raise ValueError(
            'A log of orders needs the time between its dates: --review-period "7 days".'
        )
    if unused := [name for name in log if name not in COLUMNS]:
        note(
            Doubt(
                f"A log gives only {', '.join(COLUMNS)}. These are not used: {', '.join(unused)}."
            )
        )
    params, options = given.params(args), model_options(args, given)
    names = field_list(args.fit or "fixed_cost,shortage_cost", given.values)
    fit = calibrate_orders(params, log, names, options["model"], resolution=options["resolution"])
    print_json(fit.as_json()) if args.json else print_sections([str(fit)])


def run(args: argparse.Namespace) -> None:
    """Fit an item to a table of targets, or to a log of orders."""
    items = [path for path in args.files if is_item_file(path)]
    tables = [path for path in args.files if not is_item_file(path)]
    if len(tables) != 1 or len(items) > 1:
        raise ValueError("Give one table of targets, and at most one item (.toml).")
    check_picture(args.plot)
    given = gather_or_example(args, items[0] if items else None)
    targets = _read_targets(tables[0], args, given)
    complete = [name for name in FIELDS if name in targets and targets[name].notna().all()]
    given.offer({name: targets[name].iloc[0] for name in complete}, tables[0].name)
    if "order_now" in targets:
        return _fit_to_orders(args, given, targets)

    result = calibrate(
        given.params(args),
        targets,
        field_list("mu,alpha" if args.fit is None else args.fit, given.values),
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
