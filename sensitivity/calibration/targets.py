"""Checking targets, and scaling them so that units do not matter."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spotinv_jax.derivatives import typical_sizes
from spotinv_jax.domain import suggest, violation
from spotinv_jax.fields import ALL_FIELDS, NEUTRAL
from spotinv_jax.model import Model
from spotinv_jax.models import engine_for
from spotinv_jax.params import Numeric, Params, from_vector, to_vector
from spotinv_jax.precision import HALF_A_REVERSION, as_float64
from spotinv_jax.solution import OUTPUTS

COLUMNS = (*OUTPUTS, *ALL_FIELDS, "weight")


class Targets(NamedTuple):
    """Each row's item by [row, field], and its targets by [row, output].

    An empty cell has weight 0 and a harmless value.
    """

    items: Numeric
    value: Numeric
    scale: Numeric
    weight: Numeric


def _column(name: str, values: Any) -> np.ndarray:
    cells = np.array(values, dtype=object, ndmin=1)
    if cells.ndim != 1:
        raise ValueError(f"The {name} column must be one number, or one for each row.")
    return np.array([np.nan if pd.isna(x) else as_float64(name, x) for x in cells], dtype=float)


def _columns(targets: Any) -> dict[str, np.ndarray]:
    if not isinstance(targets, Mapping | pd.DataFrame):
        raise ValueError('targets must be a DataFrame or a mapping, such as {"s": -1, "S": 4}.')
    for name in targets:
        if name not in COLUMNS:
            raise ValueError(f"Unknown column {name!r} in the targets. {suggest(name, COLUMNS)}")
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


def _check_row(row: int, item: Params, value: np.ndarray, model: Model) -> None:
    s, S, quantity, _ = value
    problem = violation(item, model.rules)
    if np.any(np.isinf(value)):
        problem = "a target is infinite."
    elif s >= S:
        problem = f"s is {s:g} and S is {S:g}, but s must be below S."
    elif quantity <= 0:
        problem = f"order_quantity is {quantity:g}, but must be greater than 0."
    if problem:
        raise ValueError(f"In row {row + 1} of the targets, {problem}")


def prepare(
    params: Params, targets: Any, fit: Sequence[str], weights: Any, name: str
) -> tuple[Targets, Params, Model]:
    """Check `targets`, and fill each row's item from `params`.

    Return too the item as its engine takes it, and that engine.
    """
    columns = _columns(targets)
    if clash := [field for field in fit if field in columns]:
        raise ValueError(f"{clash[0]} is both fitted and given in the targets. Drop one of them.")
    empty = np.full(max(map(len, columns.values()), default=0), np.nan)
    varied = {f: x for f, x in columns.items() if f in NEUTRAL and not np.isnan(x).all()}
    filled, model = engine_for(
        params.replace(**{f: NEUTRAL[f] for f in varied} | params.given()), name
    )
    if params.long_run_price is None and "reversion_rate" in varied:
        rate_gaps, price_gaps = (np.isnan(varied[f]) for f in ("reversion_rate", "long_run_price"))
        if np.any(rate_gaps != price_gaps):
            raise ValueError(f"In the targets, {HALF_A_REVERSION}")
    value, given = (
        np.column_stack([columns.get(label, empty) for label in labels])
        for labels in (OUTPUTS, filled.given())
    )
    items = np.where(np.isnan(given), to_vector(filled), given)
    for row, item in enumerate(items):
        _check_row(row, from_vector(item), value[row], model)

    weight = np.where(np.isnan(value), 0.0, _weights(weights, value.shape))
    weight *= _weights(columns.get("weight"), value.shape)
    if not np.any(weight):
        raise ValueError("There is nothing to fit to. Give at least one s, S or cost.")

    # Levels are measured against the row's order quantity, and cost against itself.
    # Where a row gives no such size, the next in line stands in.
    s, S, quantity, cost = np.abs(value.T)
    order = typical_sizes(from_vector(items.T).replace(stock=0.0)).stock
    for size in (s, S, quantity, value[:, 1] - value[:, 0]):
        order = np.where(size > 0, size, order)
    cost = np.where(cost > 0, cost, from_vector(items.T).fixed_cost)
    scale = np.column_stack([order, order, order, cost])
    return (
        Targets(items, np.nan_to_num(value), scale, weight / weight[weight > 0].mean()),
        filled,
        model,
    )
