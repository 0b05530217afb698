"""Items as the solver's programs take them, and results by name."""

from collections.abc import Iterable, Sequence

import jax
import numpy as np

from spotinv_jax.domain import field_names
from spotinv_jax.fields import ALL_FIELDS
from spotinv_jax.model import Model
from spotinv_jax.models import checked_engine
from spotinv_jax.params import Numeric, Params
from spotinv_jax.precision import float64_params, is_traced
from spotinv_jax.processes.demand import Demand
from spotinv_jax.solution import OUTPUTS

MARKET_FIELDS = ("mu", "sigma", "y_bar", "alpha")


def one_item(params: Params, model: str, caller: str) -> tuple[Params, Params, Model]:
    """Check that `params` is one valid item, outside any transform.

    Return it in plain floats, then with all the fields that its engine takes, and that engine.
    """
    params = float64_params(params)
    if is_traced(params):
        raise ValueError(f"{caller} needs concrete numbers. Under a transform, use solve.")
    if arrays := [name for name, value in params.given().items() if value.ndim]:
        raise ValueError(f"{caller} takes one item, but {arrays[0]} is an array. Use batch.")
    return jax.tree.map(float, params), *checked_engine(params, model)


def given_names(names: str | Iterable[str], params: Params) -> tuple[str, ...]:
    """Return `names` as a tuple, checked to be distinct fields that the item has."""
    chosen = field_names(names)
    for name in chosen:
        if name not in params.given():
            raise ValueError(f"The item leaves out {name}. Give it a value to vary it from.")
    return chosen


def directions_of(names: Sequence[str], params: Params) -> np.ndarray:
    """Return a unit vector for each field. As data, they all share one compilation."""
    return np.eye(len(params.given()))[[ALL_FIELDS.index(name) for name in names]]


def by_name(table: Numeric, names: Sequence[str]) -> dict[str, dict[str, Numeric]]:
    """Name the last two axes of `table`, as ``result[output][field]``."""
    return {
        output: {name: table[..., i, j][()] for j, name in enumerate(names)}
        for i, output in enumerate(OUTPUTS)
    }


def elasticity(gradient: Numeric, field: Numeric, value: Numeric) -> Numeric:
    """Return gradient × field / value, or NaN where the value is zero."""
    return gradient * field / np.where(value == 0, np.nan, value) + 0.0  # the sum turns -0 into 0


def time_between_orders(params: Params, order_quantity: Numeric) -> Numeric:
    """Return how long an order lasts on average, if the price stays. A lump overshoots s."""
    return (order_quantity + Demand.of(params).lump) / params.demand_rate
