"""Checking targets, and scaling them so that units do not matter."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sensitivity._common.constants import REVERSION
from spotinv_jax import Params
from spotinv_jax.extend import HALF_A_REVERSION, Numeric, Problem, as_float64, pose
from spotinv_jax.fields import OUTPUTS, fields_of, suggest


def column_names(fields: Iterable[str]) -> tuple[str, ...]:
    """Return the columns that a table of targets may have, for an item with these `fields`."""
    return (*OUTPUTS, *fields, "weight")


class Targets(NamedTuple):
    """Each row's vector by [row, field], and its targets by [row, output].

    An empty cell has weight 0 and a harmless value.
    """

    vectors: Numeric
    value: Numeric
    scale: Numeric
    weight: Numeric


def _column(name: str, values: Any) -> np.ndarray:
    cells = np.array(values, dtype=object, ndmin=1)
    if cells.ndim != 1:
        raise ValueError(f"The {name} column must be one number, or one for each row.")
    return np.array([np.nan if pd.isna(x) else as_float64(name, x) for x in cells], dtype=float)


def _columns(targets: Any, known: Sequence[str]) -> dict[str, np.ndarray]:
    if not isinstance(targets, Mapping | pd.DataFrame):
        raise ValueError('targets must be a DataFrame or a mapping, such as {"s": -1, "S": 4}.')
    for name in targets:
        if name not in known:
            raise ValueError(f"Unknown column {name!r} in the targets. {suggest(name, known)}")
    columns = {name: _column(name, targets[name]) for name in targets}
    lengths = {name: len(column) for name, column in columns.items() if len(column) != 1}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The targets' columns differ in length: {lengths}.")
    return dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True))


def _weights(weights: Any, shape: tuple[int, int]) -> np.ndarray:
    """Spread weights by row, or by output and row, over [row, output]."""
    by_output = (
        weights if isinstance(weights, Mapping | pd.DataFrame) else dict.fromkeys(OUTPUTS, weights)
    )
    spread = np.ones(shape)
    for name in by_output:
        if name not in OUTPUTS:
            raise ValueError(f"Unknown output {name!r} in the weights. {suggest(name, OUTPUTS)}")
        column = np.nan_to_num(_column("weight", by_output[name]), nan=1.0, posinf=np.inf)
        if len(column) not in (1, shape[0]) or not np.all((column >= 0) & (column < np.inf)):
            raise ValueError("Weights must be finite, 0 or greater, and one for each row.")
        spread[:, OUTPUTS.index(name)] = column
    return spread


def _check_row(row: int, problem: Problem, value: np.ndarray) -> None:
    s, S, quantity, _ = value
    fault = problem.violation()
    if np.any(np.isinf(value)):
        fault = "a target is infinite."
    elif s >= S:
        fault = f"s is {s:g} and S is {S:g}, but s must be below S."
    elif quantity <= 0:
        fault = f"order_quantity is {quantity:g}, but must be greater than 0."
    if fault:
        raise ValueError(f"In row {row + 1} of the targets, {fault}")


def prepare(
    params: Params, targets: Any, fit: Sequence[str], weights: Any, problem: Problem
) -> tuple[Targets, Problem]:
    """Check `targets`, and fill each row's item from `params`. Return too those items, posed."""
    fields = fields_of(type(params))
    columns = _columns(targets, column_names(fields))
    if clash := [field for field in fit if field in columns]:
        raise ValueError(f"{clash[0]} is both fitted and given in the targets. Drop one of them.")
    empty = np.full(max(map(len, columns.values()), default=0), np.nan)
    varied = {f: x for f, x in columns.items() if f in fields and not np.isnan(x).all()}
    defaults = {name: field.neutral or 0.0 for name, field in fields.items()} | params.given()
    filled = {name: np.where(np.isnan(x), defaults[name], x) for name, x in varied.items()}
    # The stock is always given, and makes the problem as long as the table.
    table = {"stock": np.full(empty.shape, params.stock)} | filled
    rows = pose(params.replace(**table), problem.model, problem.resolution).flat()
    if params.long_run_price is None and set(REVERSION) <= varied.keys():
        rate_gaps, price_gaps = (np.isnan(varied[name]) for name in REVERSION)
        if np.any(rate_gaps != price_gaps):
            raise ValueError(f"In the targets, {HALF_A_REVERSION}")

    value = np.column_stack([columns.get(output, empty) for output in OUTPUTS])
    for row, wanted in enumerate(value):
        _check_row(row, rows.take(row), wanted)
    weight = np.where(np.isnan(value), 0.0, _weights(weights, value.shape))
    weight *= _weights(columns.get("weight"), value.shape)
    if not np.any(weight):
        raise ValueError("There is nothing to fit to. Give at least one s, S or cost.")

    # Levels are measured against the row's order quantity, and cost against itself.
    # Where a row gives no such size, the next in line stands in.
    s, S, quantity, cost = np.abs(value.T)
    order = rows.replace(stock=0.0).typical().stock
    for size in (s, S, quantity, value[:, 1] - value[:, 0]):
        order = np.where(size > 0, size, order)
    cost = np.where(cost > 0, cost, rows.typical().fixed_cost)
    scale = np.column_stack([order, order, order, cost])
    weight /= weight[weight > 0].mean()
    return Targets(rows.vectors(), np.nan_to_num(value), scale, weight), rows
