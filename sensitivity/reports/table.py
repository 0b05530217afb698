"""The report on a table of items."""

import numpy as np
import pandas as pd

from sensitivity.files.records import Records
from sensitivity.slopes import OUTPUTS, from_vector
from sensitivity.sweeps.api import batch
from sensitivity.sweeps.result import describe_counts
from spotinv_jax import Status, price_ceiling
from spotinv_jax.domain import violation
from spotinv_jax.model import Model
from spotinv_jax.models import get_model
from spotinv_jax.params import FIELDS


def _reason(status: Status, fields: pd.Series, model: Model) -> str:
    if status is not Status.INVALID:
        return "" if status is Status.OK else status.message
    if fields.isna().any():
        return f"Missing {', '.join(fields.index[fields.isna()])}."
    return violation(from_vector(fields), model.rules) or status.message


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
    fields = numbers.reindex(columns=FIELDS)
    unreadable = fields.index.isin(list(records.problems))
    fields.loc[~unreadable] = fields.loc[~unreadable].fillna({"stock": 0.0})
    params = from_vector(np.where(unreadable, np.nan, fields.to_numpy(float).T))
    result = batch(params, model, wrt, resolution=resolution)

    solved = result.to_pandas().drop(columns=list(FIELDS)).set_axis(fields.index)
    reasons = [
        records.problems.get(row) or _reason(Status(status), fields.loc[row], get_model(model))
        for row, status in zip(fields.index, result.status, strict=True)
    ]
    after_status = solved.columns.get_loc("status") + 1
    derived = {
        "reason": reasons,
        "time_between_orders": result.order_quantity / params.demand_rate,
        "price_ceiling": np.asarray(price_ceiling(params, model)),
    }
    for offset, (name, column) in enumerate(derived.items()):
        solved.insert(after_status + offset, name, column)
    solved = solved.assign(**{f"{output}_error": result.error[output] for output in OUTPUTS})

    ours = pd.concat([fields, solved], axis=1)
    extras = records.extras.set_axis(_unused_names(records.extras.columns, ours.columns), axis=1)
    return pd.concat([extras.map(str), ours], axis=1), describe_counts(result.counts, "item")
