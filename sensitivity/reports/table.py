"""The report on a table of items."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from sensitivity._common.cautions import ROUGH, cautions
from sensitivity._common.figures import Labels
from sensitivity._common.items import time_between_orders
from sensitivity._common.progress import progress_bar
from sensitivity.decisions.decision import decide_rows
from sensitivity.decisions.rows import (
    Answers,
    RowSolver,
    in_batches,
    one_by_one,
    solve_rows,
    solved,
)
from sensitivity.decisions.service import WITHOUT_DRIFT, implied_costs, level_problem, unreachable
from sensitivity.decisions.uncertainty import rests_on_drift
from sensitivity.files.items.doubts import is_identifier
from sensitivity.files.items.records import Records
from sensitivity.files.reading import Doubt
from sensitivity.files.supply.supply import NO_SUPPLY, Supply
from sensitivity.market.setting import PLANS_ARE_OPTIMAL, Dated, Setting, on_calendar
from sensitivity.market.shortfalls import shortfall
from sensitivity.sweeps.chunks import in_order, worker_count
from sensitivity.sweeps.result import Sweep, describe_counts
from spotinv_jax import Calendar, Params, Status, price_ceiling
from spotinv_jax.extend import get_model, pose
from spotinv_jax.fields import (
    BASIC_FIELDS,
    BOTH_GIVEN,
    FIELDS,
    GENERAL_FIELDS,
    INPUTS,
    OPTIONAL_FIELDS,
    OUTPUTS,
    SUPPLY,
    Field,
)

_NO_DRIFT = "Decided with no drift: the history's is too uncertain (--drift history uses it)."
_CLOSE = "The choice is close: s and S may be off by more than a tenth of the order."


class Items(NamedTuple):
    """A table's fields by row, and all else that its rows need.

    `drift_error` is the standard error of a drift from history that may be set aside, or 0.
    """

    numbers: pd.DataFrame
    planned: pd.Series
    seasons: Mapping[int, Sequence[float]]
    setting: Setting
    drift_error: float
    supplies: Mapping[int, Supply]


def _items(fields: pd.DataFrame, kind: Mapping[str, Field]) -> Params:
    """Return rows as `Params` with the fields of their `kind`. An empty cell is one left out."""
    neutral = {name: field.neutral for name, field in kind.items() if field.neutral is not None}
    chosen = fields.reindex(columns=list(kind)).fillna(neutral)
    return Params(**{name: column.to_numpy(float) for name, column in chosen.items()})


def _item(fields: pd.Series) -> Params:
    """Return one row as `Params`, or raise `ValueError`. A service level stands as a cost of 1."""
    given = fields.dropna().to_dict()
    if "service_level" in given:
        if "shortage_cost" in given:
            raise ValueError(BOTH_GIVEN)
        if problem := level_problem(given["service_level"]):
            raise ValueError(problem)
        given["shortage_cost"] = 1.0
    if missing := [name for name in BASIC_FIELDS if name not in given]:
        raise ValueError(f"Missing {', '.join(missing)}.")
    return Params(**{name: x for name, x in given.items() if name in FIELDS})


def _solve_kind(
    fields: pd.DataFrame, kind: Mapping[str, Field], wrt: Sequence[str], solver: RowSolver
) -> pd.DataFrame:
    """Solve rows that share an engine."""
    model, remarks = solver.model, pd.Series("", fields.index, object)
    if (by_level := fields["shortage_cost"].isna()).any():
        rows, level = _items(fields[by_level], kind), fields.loc[by_level, "service_level"]
        implied = implied_costs(rows, level.to_numpy(), solver)
        fields = fields.fillna({"shortage_cost": pd.Series(implied.shortage_cost, level.index)})
        remarks[level.index[implied.without_drift]] = WITHOUT_DRIFT
        for row in level.index[np.isnan(implied.shortage_cost)]:
            remarks[row] = unreachable(fields.loc[row].to_dict(), level[row])

    params = _items(fields, kind)
    if isinstance(model, Calendar):
        found, results = (
            solver(params),
            solved(problem := pose(params, model, solver.resolution).flat().take(0)),
        )
        chosen = results._replace(
            jacobian=results.jacobian[:, problem.columns(wrt)], details=None, order=None
        )
        result = Sweep.of(
            params, {}, model.name, tuple(wrt), jax.tree.map(lambda x: np.array([x]), chosen)
        )
        if results.status == Status.INVALID and not remarks.iloc[0]:
            problem.solve(differentiate=True)  # raises, and says why
        remarks = remarks.where(remarks != "", " ".join(cautions(problem.params, model, results)))
    else:
        results = solve_rows(pose(params, model, solver.resolution).flat(), wrt)
        result = Sweep.of(params, {}, get_model(model).name, tuple(wrt), results)
        found = Answers.of(params, results, wrt.index("y_bar") if "y_bar" in wrt else None)
    rough = np.maximum(result.error["s"], result.error["S"]) > ROUGH * result.order_quantity
    remarks = remarks.mask((remarks == "") & rough, _CLOSE)
    table = result.to_pandas().drop(columns=list(params.given())).set_axis(fields.index)
    if isinstance(model, Calendar):
        table["take_now"] = results.details.take_now
    for name, output in itertools.product(wrt, OUTPUTS):
        table.loc[fields[name].isna(), f"d{output}_d{name}"] = np.nan
    reasons = ["" if code == Status.OK else Status(code).message for code in result.status]
    ceiling = np.asarray(price_ceiling(params, model))
    return table.assign(
        mu=fields["mu"],
        shortage_cost=fields["shortage_cost"],
        status=table["status"].astype(str),
        reason=remarks.where(remarks != "", reasons),
        time_between_orders=time_between_orders(params, result.order_quantity),
        price_ceiling=ceiling,
        **{f"{output}_error": result.error[output] for output in OUTPUTS},
        **decide_rows(params, found, ceiling, solver),
    )


def _solve_soundly(
    fields: pd.DataFrame,
    kind: Mapping[str, Field],
    wrt: Sequence[str],
    solver: RowSolver,
    drift_error: float,
) -> pd.DataFrame:
    """Solve rows, and again with no drift where the noise in that changes the decision."""
    table = _solve_kind(fields, kind, wrt, solver)
    if drift_error:
        rows = _items(fields.assign(shortage_cost=table["shortage_cost"]), kind)
        if (noisy := rests_on_drift(rows, drift_error, solver)).any():
            again = _solve_kind(fields[noisy].assign(mu=0.0), kind, wrt, solver)
            again["reason"] = (_NO_DRIFT + " " + again["reason"]).str.strip()
            return pd.concat([table[~noisy], again])
    return table


def row_on_calendar(
    row: int, fields: pd.Series, items: Items, labels: Labels
) -> tuple[Params, Dated]:
    """Return one row as an item with its calendar, or raise `ValueError`."""
    item, season, supply = _item(fields), items.seasons.get(row), items.supplies.get(row, NO_SUPPLY)
    return item, on_calendar(item, fields.dropna().to_dict(), season, items.setting, labels, supply)


def _solve_plan(
    row: int,
    fields: pd.DataFrame,
    items: Items,
    labels: Labels,
    wrt: Sequence[str],
    resolution: int,
) -> pd.DataFrame:
    """Solve one row on its own calendar."""
    try:
        item, dated = row_on_calendar(row, fields.loc[row], items, labels)
        kind = {n: x for n, x in FIELDS.items() if n not in SUPPLY or n in item.given()}
        solver, names = one_by_one(dated.calendar, resolution), [x for x in wrt if x in kind]
        table = _solve_soundly(fields.loc[[row]], kind, names, solver, items.drift_error)
    except ValueError as error:
        return pd.DataFrame({"status": "INVALID", "reason": str(error)}, [row])
    table["reason"] = " ".join([*table["reason"], *dated.notes]).strip()
    gap = shortfall(item, dated)
    return table.assign(
        period=dated.calendar.period,
        horizon=dated.calendar.horizon,
        runs_out=str(gap.day) if gap else np.nan,
        doubts=[[text for text in dated.notes if isinstance(text, Doubt)]],
    )


def _fault(fields: pd.Series, planned: bool, model: str, may_lose_drift: bool) -> str:
    """Say why a row cannot be solved, or nothing if it may be."""
    if planned:
        return "" if get_model(model).exact else PLANS_ARE_OPTIMAL
    try:
        pose(_item(fields).replace(**{"mu": 0.0} if may_lose_drift else {}), model).checked()
    except ValueError as error:
        return str(error)
    return ""


def _unused_names(labels: pd.Index, taken: pd.Index) -> list[str]:
    """Keep the user's own headers, with a suffix on any that is already in use."""
    names: list[str] = []
    for label in labels:
        while label in taken or label in names:
            label += "_input"
        names.append(label)
    return names


def row_name(records: Records, row: int) -> str:
    """Return an item's code or name, or else the number of its row."""
    codes = [
        cells[row].strip() for header, cells in records.extras.items() if is_identifier(header)
    ]
    return next(filter(None, codes), f"Row {row}")


def solve_table(
    records: Records, items: Items, wrt: tuple[str, ...], model: str, resolution: int
) -> tuple[pd.DataFrame, str, list[Doubt]]:
    """Solve every row. Return the table, a count of each status, and the rows' doubts."""
    numbers, planned = items.numbers, items.planned
    fields = numbers.reindex(columns=[n for n in INPUTS if n in BASIC_FIELDS or n in numbers])
    if absent := [name for name in wrt if name not in fields]:
        raise ValueError(f"No item has {absent[0]}. Give it a column to vary it from.")
    readable = ~fields.index.isin(list(records.problems))
    fields.loc[readable] = fields.loc[readable].fillna({"stock": 0.0})
    faults = pd.Series(
        {
            row: records.problems.get(row)
            or _fault(x, planned[row], model, bool(items.drift_error))
            for row, x in fields.iterrows()
        }
    )

    parts, valid = [], fields[(faults == "") & ~planned]
    for general, rows in valid.groupby(valid.filter(OPTIONAL_FIELDS).notna().any(axis=1)):
        kind = GENERAL_FIELDS if general else BASIC_FIELDS
        names = [name for name in wrt if name in kind]
        solver = in_batches(model, resolution, with_slopes=bool(names))
        parts.append(_solve_soundly(rows, kind, names, solver, items.drift_error))

    def solve_plan(place: int) -> pd.DataFrame:
        return _solve_plan(
            dated[place], fields, items, records.labels[dated[place]], wrt, resolution
        )

    dated = fields.index[(faults == "") & planned]
    with progress_bar(len(dated), "plans", True) as bar:
        for part in in_order(solve_plan, range(len(dated)), worker_count()):
            parts.append(part)
            bar.update()
    columns = [*OUTPUTS, "status", "reason", "time_between_orders", "price_ceiling"]
    columns += [f"d{output}_d{name}" for output in OUTPUTS for name in wrt]
    columns += [f"{output}_error" for output in OUTPUTS]
    columns += ["order_now", "time_to_order", "trigger_price", "fill_rate", "shortage_cost", "mu"]
    columns += ["period", "horizon"] * bool(planned.any())
    if any(items.supplies.values()) or SUPPLY.keys() & set(fields):
        columns += ["take_now", "runs_out"]
    table = pd.concat(parts or [pd.DataFrame()])
    doubts = [
        Doubt(f"{row_name(records, row)}: {text}")
        for row, texts in table.get("doubts", pd.Series()).dropna().items()
        for text in texts
    ]
    table = table.reindex(index=fields.index, columns=columns)
    for name in ("shortage_cost", "mu"):
        fields[name] = table.pop(name).fillna(fields[name])
    names = [status.name for status in Status]
    table["status"] = pd.Categorical(table["status"].where(faults == "", "INVALID"), names)
    table["reason"] = faults.where(faults != "", table["reason"])
    counts = {status: int(np.sum(table["status"] == status.name)) for status in Status}

    ours = pd.concat([fields, table], axis=1)
    extras = records.extras.set_axis(_unused_names(records.extras.columns, ours.columns), axis=1)
    return pd.concat([extras.map(str), ours], axis=1), describe_counts(counts, "item"), doubts
