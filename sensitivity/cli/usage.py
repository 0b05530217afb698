"""Filling an item's demand, or a table's, from the record of usage that a command names."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import pandas as pd

from sensitivity._common.figures import Labels
from sensitivity._common.formatting import examples
from sensitivity.cli.console import note, show_reading
from sensitivity.cli.inputs import Given, mapping
from sensitivity.cli.reading import asked_day, read, where_for
from sensitivity.estimation.demand import DemandEstimate, estimate_demand
from sensitivity.files.items.records import Records
from sensitivity.files.reading import Doubt
from sensitivity.files.selection import key
from sensitivity.files.text import naming
from sensitivity.files.units.conversion import factor
from sensitivity.files.units.parsing import Unit
from sensitivity.files.usage.reading import Usage, read_usage
from spotinv_jax.extend import get_model
from spotinv_jax.fields import per_time

_LISTED_CODES = 50


def read_usage_file(path: Path, args: argparse.Namespace, **more: Any) -> Usage:
    """Read a record of usage under the command's options, and say nothing yet."""
    mapped = mapping(args, usage=True)
    return read(
        read_usage,
        "usage",
        path,
        args,
        mapped.get("quantity"),
        item=mapped.get("item"),
        date=mapped.get("date"),
        date_order=args.date_order,
        as_of=asked_day(args),
        **more,
    )


def load_usage(args: argparse.Namespace) -> Usage:
    """Read ``--usage``, and say how."""
    usage = read_usage_file(args.usage, args)
    assert usage.reading
    show_reading(usage.reading)
    return usage


def _in_own_unit(usage: Usage, labels: Labels) -> Usage:
    if (scale := factor("stock", Unit(quantity=usage.unit), labels)) == 1:
        return usage
    return dataclasses.replace(usage, quantities=usage.quantities * scale, unit=labels.unit)


def estimate_for(usage: Usage, given: Given) -> DemandEstimate:
    """Estimate one item's demand in its unit of quantity, over its lead time."""
    lead = given.values.get("lead_time", 0.0) * given.labels.years_or_one()
    return estimate_demand(_in_own_unit(usage, given.labels), lead or None)


def usage_of_one(given: Given, args: argparse.Namespace) -> Usage:
    """Read ``--usage``, and return that of one item in its own unit."""
    usage = load_usage(args)
    with naming(args.usage):
        if len(usage.codes) > 1:
            if (code := usage.find(given.texts.get("name"))) is None:
                raise ValueError(
                    f"It holds several items ({examples(usage.codes, _LISTED_CODES)}). Give the "
                    "item one of those as its name, or choose with --where or --map "
                    "quantity=COLUMN."
                )
            usage = usage[code]
        return _in_own_unit(usage, given.labels)


def fill_demand(
    given: Given, args: argparse.Namespace, usage: Usage
) -> tuple[DemandEstimate, dict[str, float]]:
    """Fill the fields that the item leaves open. Return too the standard errors of those taken."""
    with naming(args.usage):
        found = estimate_for(usage, given)
    note(*found.warnings)
    if stated := [name for name in found.fields() if name in given.values]:
        note(f"The stated {' and '.join(stated)} is used, and not that of the usage.")
    years = given.labels.years_or_one()
    given.offer(per_time(found.fields(), years), f"usage in {args.usage.name}")
    given.texts.setdefault("time_unit", "year")
    if found.seasons and get_model(args.model or "optimal").exact:
        given.season = given.season or found.seasons
    errors = {n: getattr(found, f"{n}_error") for n in found.fields() if n not in stated}
    return found, per_time(errors, years)


def _site_column(
    usage: Usage, texts: pd.DataFrame, repeated: pd.Series
) -> tuple[str, pd.Series] | None:
    """Find a column of the usage that tells an item's several rows apart, and each row's value."""
    assert usage.reading
    for header, values in usage.reading.splits.items() if repeated.any() else ():
        for _, cells in texts.items():
            own = cells.map(key)
            if len(set(own[repeated]) & set(map(key, values))) > 1:
                return header, own
    return None


def demands_by_row(args: argparse.Namespace, records: Records) -> dict[int, DemandEstimate]:
    """Match the usage to a table's rows by their codes, and name the codes that match nothing."""
    usage = read_usage_file(args.usage, args)
    assert usage.reading
    matches = [cells.map(usage.find) for _, cells in records.extras.items()]
    codes = max(
        matches, key=lambda x: x.nunique(), default=pd.Series(None, records.numbers.index, object)
    )
    repeated = codes.notna() & codes.duplicated(keep=False)
    site = _site_column(usage, records.extras, repeated)
    settled = [x for x in usage.reading.doubts if site and x.startswith(repr(site[0]))]
    doubts = tuple(x for x in usage.reading.doubts if x not in settled)
    show_reading(dataclasses.replace(usage.reading, doubts=doubts))
    if codes.isna().all():
        raise ValueError(
            f"No column of {args.file.name} holds the codes of {args.usage.name} "
            f"({examples(usage.codes) or 'it names none'}). --map item=COLUMN says which they are."
        )
    own = records.extras.iloc[:, [x is codes for x in matches].index(True)]
    for what, names in (
        (f"Items with no usage in {args.usage.name}", list(own[codes.isna()])),
        (f"Codes in {args.usage.name} that match no item", sorted(set(usage.codes) - set(codes))),
    ):
        note(*[f"{what} ({len(names):,}): {examples(names, _LISTED_CODES)}."] * bool(names))
    by_site = {}
    if site:
        note(f"An item with several rows gets the usage of each row's {site[0]}.")
        where = where_for(args.usage, args)
        for value in set(site[1][repeated]) & set(map(key, usage.reading.splits[site[0]])):
            by_site[value] = read_usage_file(args.usage, args, where=where | {site[0]: value})
    elif repeated.any():
        listed = examples(codes[repeated].unique().tolist())
        note(Doubt(f"These items have several rows, and each gets all their usage: {listed}."))
    found = {}
    for row, code in codes.dropna().items():
        its_usage = by_site.get(site[1][row]) if site and repeated[row] else usage
        if its_usage is None or its_usage.find(code) is None:
            note(f"{code} has no usage at the site of row {row}.")
            continue
        labels: Labels = records.labels[row]
        given = Given(records.numbers.loc[row].dropna().to_dict(), texts=dict(vars(labels)))
        try:
            found[row] = estimate_for(its_usage[code], given)
        except ValueError as error:
            note(f"{code}: {error}")
        else:
            note(*(f"{code}: {text}" for text in found[row].warnings))
    return found
