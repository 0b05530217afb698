"""The report on a table of items."""

import itertools

import numpy as np
import pandas as pd

from sensitivity._common.items import time_between_orders
from sensitivity.decisions.decision import decide_rows
from sensitivity.decisions.rows import in_batches
from sensitivity.decisions.service import WITHOUT_DRIFT, implied_costs, level_problem, unreachable
from sensitivity.files.items.records import Records
from sensitivity.sweeps.api import batch
from sensitivity.sweeps.result import describe_counts
from spotinv_jax import Params, Status, price_ceiling
from spotinv_jax.extend import pose
from spotinv_jax.fields import (
    BASIC_FIELDS,
    BOTH_GIVEN,
    FIELDS,
    INPUTS,
    NEUTRAL,
    OPTIONAL_FIELDS,
    OUTPUTS,
)


def _items(fields: pd.DataFrame, general: bool) -> Params:
    """Return rows of one kind as `Params`. An empty optional cell is a field left out."""
    chosen = (
        fields.reindex(columns=list(FIELDS)).fillna(NEUTRAL)
        if general
        else fields[list(BASIC_FIELDS)]
    )
    return Params(**{name: column.to_numpy(float) for name, column in chosen.items()})


def _fault(fields: pd.Series, model: str) -> str:
    """Say why a row cannot be solved, or nothing if it can."""
    given = fields.dropna().to_dict()
    if "service_level" in given:
        if "shortage_cost" in given:
            return BOTH_GIVEN
        if problem := level_problem(given.pop("service_level")):
            return problem
        given["shortage_cost"] = 1.0
    if missing := [name for name in BASIC_FIELDS if name not in given]:
        return f"Missing {', '.join(missing)}."
    try:
        pose(Params(**given), model).checked()
    except ValueError as error:
        return str(error)
    return ""


def _solve_kind(
    fields: pd.DataFrame, general: bool, wrt: tuple[str, ...], model: str, resolution: int
) -> pd.DataFrame:
    names = [name for name in wrt if general or name in BASIC_FIELDS]
    solver, remarks = in_batches(model, names, resolution), pd.Series("", fields.index, object)
    if (by_level := fields["shortage_cost"].isna()).any():
        rows, level = _items(fields[by_level], general), fields.loc[by_level, "service_level"]
        found = implied_costs(rows, level.to_numpy(), solver)
        fields = fields.fillna({"shortage_cost": pd.Series(found.shortage_cost, level.index)})
        remarks[level.index[found.without_drift]] = WITHOUT_DRIFT
        for row in level.index[np.isnan(found.shortage_cost)]:
            remarks[row] = unreachable(fields.loc[row].get("capacity", np.nan), level[row])

    params = _items(fields, general)
    result = batch(params, model, names, resolution=resolution)
    solved = result.to_pandas().drop(columns=list(params.given())).set_axis(fields.index)
    for name, output in itertools.product(names, OUTPUTS):
        solved.loc[fields[name].isna(), f"d{output}_d{name}"] = np.nan
    reasons = ["" if code == Status.OK else Status(code).message for code in result.status]
    ceiling = np.asarray(price_ceiling(params, model))
    return solved.assign(
        shortage_cost=fields["shortage_cost"],
        status=solved["status"].astype(str),
        reason=remarks.where(remarks != "", reasons),
        time_between_orders=time_between_orders(params, result.order_quantity),
        price_ceiling=ceiling,
        **{f"{output}_error": result.error[output] for output in OUTPUTS},
        **decide_rows(params, result.solution, ceiling, solver),
    )


def _unused_names(labels: pd.Index, taken: pd.Index) -> list[str]:
    """Keep the user's own headers, with a suffix on any that is already in use."""
    names: list[str] = []
    for label in labels:
        while label in taken or label in names:
            label += "_input"
        names.append(label)
    return names


def solve_table(
    records: Records, numbers: pd.DataFrame, wrt: tuple[str, ...], model: str, resolution: int
) -> tuple[pd.DataFrame, str]:
    """Solve every row of `numbers`. Return the table, and a count of each status."""
    fields = numbers.reindex(columns=[n for n in INPUTS if n in BASIC_FIELDS or n in numbers])
    if absent := [name for name in wrt if name not in fields]:
        raise ValueError(f"No item has {absent[0]}. Give it a column to vary it from.")
    readable = ~fields.index.isin(list(records.problems))
    fields.loc[readable] = fields.loc[readable].fillna({"stock": 0.0})
    faults = pd.Series(
        {row: records.problems.get(row) or _fault(x, model) for row, x in fields.iterrows()}
    )

    valid = fields[faults == ""]
    kinds = valid.groupby(valid.filter(OPTIONAL_FIELDS).notna().any(axis=1))
    parts = [_solve_kind(rows, general, wrt, model, resolution) for general, rows in kinds]
    columns = [*OUTPUTS, "status", "reason", "time_between_orders", "price_ceiling"]
    columns += [f"d{output}_d{name}" for output in OUTPUTS for name in wrt]
    columns += [f"{output}_error" for output in OUTPUTS]
    columns += ["order_now", "time_to_order", "trigger_price", "fill_rate", "shortage_cost"]
    solved = pd.concat(parts or [pd.DataFrame()]).reindex(index=fields.index, columns=columns)
    fields["shortage_cost"] = fields["shortage_cost"].fillna(solved.pop("shortage_cost"))
    names = [status.name for status in Status]
    solved["status"] = pd.Categorical(solved["status"].where(faults == "", "INVALID"), names)
    solved["reason"] = faults.where(faults != "", solved["reason"])
    counts = {status: int(np.sum(solved["status"] == status.name)) for status in Status}

    ours = pd.concat([fields, solved], axis=1)
    extras = records.extras.set_axis(_unused_names(records.extras.columns, ours.columns), axis=1)
    return pd.concat([extras.map(str), ours], axis=1), describe_counts(counts, "item")
