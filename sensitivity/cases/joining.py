"""Giving each case its own rows of the other files: usage, supply, purchases and targets."""

import dataclasses

import pandas as pd

from sensitivity._common.constants import YEAR
from sensitivity._common.figures import Labels, examples
from sensitivity.cases.case import Case, Origin
from sensitivity.cases.codes import LISTED_CODES, Join, join, rows_by_code
from sensitivity.cases.journal import Journal
from sensitivity.decisions.calendars import Setting, fields_from
from sensitivity.files.history.order import resolve
from sensitivity.files.history.spellings import meanings
from sensitivity.files.reading import Doubt, Reading
from sensitivity.files.selection import key
from sensitivity.files.supply.forecast import yearly_rates
from sensitivity.files.text import naming
from sensitivity.files.units.amounts import SHARE
from sensitivity.files.units.conversion import factor
from sensitivity.files.units.parsing import Unit
from sensitivity.files.usage.reading import Usage
from sensitivity.fits.demand import DemandEstimate, estimate_demand
from spotinv_jax.extend import get_model
from spotinv_jax.fields import ITEM_FIELDS, per_time

ByRow = dict[int, Case]

_DEMAND = {"demand_rate", "demand_sd"}


def _join(origin: Origin, file: str, codes: list[str], reading: Reading | None = None) -> Join:
    inputs = origin.inputs
    titles = [x.column for x in reading.columns if x.field == "quantity"] if reading else []
    return join(origin.records.extras, codes, inputs.name(file), inputs.is_table, *titles[:1])


def _doubt_codes(journal: Journal, file: str, unmatched: list[str], repeated: list[str]) -> None:
    if unmatched:
        listed = examples(unmatched, LISTED_CODES)
        journal.note(Doubt(f"These codes in {file} match no item, and are not used: {listed}."))
    if repeated:
        listed = examples(repeated)
        journal.note(
            Doubt(f"These items have several rows, and each gets all of {file}: {listed}.")
        )


def in_own_unit(usage: Usage, labels: Labels) -> Usage:
    """Return one item's usage or forecast in its own unit of quantity."""
    scale = factor("stock", Unit(quantity=usage.unit), labels)
    if scale == 1:
        return usage
    return dataclasses.replace(usage, quantities=usage.quantities * scale, unit=labels.unit)


def demand_over(lead_time: float, usage: Usage, labels: Labels) -> DemandEstimate:
    """Estimate one item's demand, with its spread measured over about its lead time."""
    return estimate_demand(usage, lead_time * labels.years_or_one() or None)


def with_usage(cases: ByRow, origin: Origin) -> ByRow:
    """Fill the demand and its spread from the usage. An item at several sites gets each site's."""
    inputs = origin.inputs
    journal = origin.journal
    file = inputs.name("usage")
    usage = inputs.usage()
    assert usage.reading
    try:
        joined = _join(origin, "usage", usage.codes, usage.reading)
    except ValueError:
        journal.enter(usage.reading)
        raise
    shared = joined.codes.index[joined.codes.isin(joined.repeated)]
    header, sites = _sites(usage, origin.records.extras.loc[shared])
    # Where the sites are told apart, it is no doubt that they split the rows.
    doubts = tuple(x for x in usage.reading.doubts if not (header and x.startswith(repr(header))))
    journal.enter(dataclasses.replace(usage.reading, doubts=doubts))

    unused = [case.name for row, case in cases.items() if row not in joined.codes.index]
    for what, names in (
        (f"Items with no usage in {file}", unused),
        (f"Codes in {file} that match no item", joined.unmatched),
    ):
        if names:
            journal.note(f"{what} ({len(names):,}): {examples(names, LISTED_CODES)}.")
    by_site = {}
    if header:
        journal.note(f"An item with several rows gets the usage of each row's {header}.")
        recorded = set(map(key, usage.reading.splits[header]))
        by_site = {site: inputs.usage({header: site}) for site in set(sites) & recorded}
    elif joined.repeated:
        listed = examples(joined.repeated)
        journal.note(
            Doubt(f"These items have several rows, and each gets all their usage: {listed}.")
        )
    if inputs.is_table:
        journal.note(f"{file} gives the demand and its spread where the table does not.")

    found = dict(cases)
    for row, code in joined.codes.items():
        record = by_site.get(sites[row]) if row in sites.index else usage
        if record is None or record.find(code) is None:
            journal.note(f"{code} has no usage at the site of row {row}.")
        else:
            found[row] = _with_demand(cases[row], record[code])
    return found


def _sites(usage: Usage, items: pd.DataFrame) -> tuple[str, pd.Series]:
    """Find a column of the usage that tells these rows of `items` apart, and each row's value."""
    assert usage.reading
    for header, values in usage.reading.splits.items():
        for _, cells in items.items():
            sites = cells.map(key)
            if len(set(sites) & set(map(key, values))) > 1:
                return header, sites
    return "", pd.Series()


def _with_demand(case: Case, usage: Usage) -> Case:
    inputs = case.origin.inputs
    try:
        usage = in_own_unit(usage, case.labels)
        case = case.replace(usage=usage)
        demand = demand_over(case.fields.get("lead_time", 0.0), usage, case.labels)
    except ValueError as error:
        if not (inputs.is_table or (case.usage and case.fields.keys() >= _DEMAND)):
            raise ValueError(f"{inputs.paths['usage']}: {error}") from None
        case.origin.journal.note(f"{case.name}: {error}")
        return case
    years = case.labels.years_or_one()
    notes = list(demand.warnings)
    stated = [name for name in demand.fields() if name in case.fields]
    if stated and not inputs.is_table:
        notes.append(f"The stated {' and '.join(stated)} is used, and not that of the usage.")
    errors = {n: getattr(demand, f"{n}_error") for n in demand.fields() if n not in stated}
    has_seasons = get_model(case.origin.model).exact
    case = case.offered(per_time(demand.fields(), years), f"usage in {inputs.name('usage')}")
    return case.replace(
        labels=dataclasses.replace(case.labels, time_unit=case.labels.time_unit or "year"),
        season=case.season or (demand.seasons if has_seasons else None),
        demand=demand,
        errors=per_time(errors, years),
        notes=(*case.notes, *notes),
    )


def with_list(cases: ByRow, origin: Origin, file: str) -> ByRow:
    """Put the file's ``"breaks"`` or ``"open_orders"`` in place of any that an item has."""
    listed = origin.inputs.supply_list(file)
    origin.journal.enter(listed.reading)
    rows = rows_by_code(listed.texts, origin.records.extras)
    joined = _join(origin, file, list(rows))
    repeated = joined.repeated if file == "open_orders" else []  # all sites have the same breaks
    _doubt_codes(origin.journal, listed.reading.file, joined.unmatched, repeated)
    found = dict(cases)
    for row, code in joined.codes.items():
        own = {file: getattr(listed.of_rows(rows[code]), file)}
        found[row] = cases[row].replace(supply=dataclasses.replace(cases[row].supply, **own))
    return found


def with_forecast(cases: ByRow, origin: Origin) -> ByRow:
    """Give each item its forecast."""
    forecast = origin.inputs.forecast()
    origin.journal.enter(forecast.reading)
    file = origin.inputs.name("forecast")
    joined = _join(origin, "forecast", forecast.codes, forecast.reading)
    _doubt_codes(origin.journal, file, joined.unmatched, joined.repeated)
    others = [row for row in cases if row not in joined.codes.index]
    if others:
        listed = examples(others, LISTED_CODES)
        origin.journal.note(f"These rows have no forecast, and keep their own demand: {listed}.")
    found = dict(cases)
    for row, code in joined.codes.items():
        case = cases[row]
        try:
            rates = yearly_rates(in_own_unit(forecast[code], case.labels))
        except ValueError as error:
            found[row] = case.failing(f"In {file}, {error}")
        else:
            found[row] = case.replace(supply=dataclasses.replace(case.supply, forecast=rates))
    return found


def with_supply_counted(case: Case) -> Case:
    """Take the demand from any forecast, and add the open orders to a stock that lacks them."""
    if not case.supply:
        return case
    try:
        changes = fields_from(case.supply, case.fields, case.labels, case.setting.day)
    except ValueError as error:
        return case.failing(str(error))
    sources = {"demand_rate": "the forecast's mean", "stock": "on hand, and the open orders"}
    for name, value in changes.items():
        case = case.given({name: value}, sources[name])
    return case


def with_purchases(cases: ByRow, origin: Origin) -> ByRow:
    """Give each item the log of what was really bought."""
    log = origin.inputs.purchases()
    origin.journal.enter(log.reading)
    rows = rows_by_code(log.texts, origin.records.extras)
    found = dict(cases)
    for row, code in _join(origin, "purchases", list(rows)).codes.items():
        try:
            found[row] = cases[row].replace(purchases=log.of_rows(rows[code], cases[row].labels))
        except ValueError as error:
            found[row] = cases[row].failing(f"{origin.inputs.paths['purchases']}: {error}")
    return found


def with_targets(case: Case) -> Case:
    """Read the targets of a calibration, or a log of orders. They give fields that are open."""
    # These import optax, which nothing else here should wait for.
    from sensitivity.calibration.log import COLUMNS
    from sensitivity.calibration.objective import column_names

    inputs = case.origin.inputs
    journal = case.origin.journal
    path = inputs.paths["targets"]
    records = inputs.targets((*column_names(ITEM_FIELDS), "order_now"), case.labels)
    if records.problems:
        row, problem = next(iter(records.problems.items()))
        raise ValueError(f"{path}, row {row}: {problem}")
    journal.enter(records.reading)
    table = records.numbers
    if SHARE in table:
        raise ValueError(f"{path}: Give the holding cost of a target in money, and not as a share.")
    gaps = table.filter(list(ITEM_FIELDS)).isna()
    if "order_now" not in table:
        for name in gaps.columns[gaps.any()]:
            rows = ", ".join(map(str, gaps.index[gaps[name]]))
            journal.note(f"{name} is empty in these rows, so the item's value is used: {rows}.")
    elif "review_period" not in case.fields:
        raise ValueError(
            'A log of orders needs the time between its dates: --review-period "7 days".'
        )
    elif not set(table) <= set(COLUMNS):
        unused = ", ".join(name for name in table if name not in COLUMNS)
        journal.note(Doubt(f"A log gives only {', '.join(COLUMNS)}. These are not used: {unused}."))
    first = {name: float(table[name].iloc[0]) for name in gaps.columns[~gaps.any()]}
    if SHARE in case.fields:
        first.pop("holding_cost", None)
    case = case.offered(first, path.name).replace(targets=table)
    return _on_its_dates(case, records.extras) if "order_now" in table else case


def _on_its_dates(case: Case, texts: pd.DataFrame) -> Case:
    """Start the calendar on the first date of a log, and give each row its time from then."""
    inputs = case.origin.inputs
    if case.setting.curve:
        raise ValueError("A forward curve is of one day, and a log of many. Leave the curve out.")
    columns = [cells for _, cells in texts.items() if cells.map(meanings).map(bool).mean() > 0.5]
    if not columns or not (case.season or case.supply):  # or else every date is like any other
        return case
    with naming(inputs.paths["targets"]):
        if len(columns) > 1:
            listed = examples([repr(cells.name) for cells in columns])
            raise ValueError(f"Several columns hold dates ({listed}). Keep that of the review.")
        cells = columns[0].to_dict()
        found = {row: meanings(cell) for row, cell in cells.items()}
        undated = [row for row in found if not found[row]]
        if undated:
            raise ValueError(f"In row {undated[0]}, {cells[undated[0]]!r} is no date.")
        notes: list[str] = []
        days = resolve(cells, found, inputs.date_order, notes).astype("datetime64[D]")
    case.origin.journal.note(*notes)
    assert case.targets is not None
    times = (days - days.min()) / YEAR / case.labels.years_or_one()
    setting = Setting(days.min(), last_day=days.max())
    return case.replace(setting=setting, targets=case.targets.assign(time=times))
