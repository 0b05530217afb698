"""Checking the items that a tool is given, and naming its results."""

from collections.abc import Iterable, Sequence

import jax
import numpy as np

from spotinv_jax import Params
from spotinv_jax.extend import MODELS, Demand, Model, Numeric, Problem, float64_params, pose
from spotinv_jax.fields import OUTPUTS, field_names, fields_of


def one_item(
    params: Params, model: str | Model, resolution: int, caller: str
) -> tuple[Params, Problem]:
    """Check that `params` is one valid item, outside any transform.

    Return it in plain floats, and under its model.
    """
    problem = pose(params, model, resolution)
    params = float64_params(params)
    if problem.traced:
        raise ValueError(f"{caller} needs concrete numbers. Under a transform, use solve.")
    arrays = [name for name, value in params.given().items() if value.ndim]
    if arrays:
        raise ValueError(f"{caller} takes one item, but {arrays[0]} is an array. Use batch.")
    return jax.tree.map(float, params), problem.checked()


def refuse_model_as_fields(wrt: object, caller: str) -> None:
    """Raise `ValueError` if a model was passed where the fields belong."""
    if isinstance(wrt, Model) or (isinstance(wrt, str) and wrt in MODELS):
        raise ValueError(
            f"The model comes third, after the fields: write {caller}(params, model={wrt!r})."
        )


def own_names(names: str | Iterable[str], params: Params) -> tuple[str, ...]:
    """Return `names` as a tuple, checked to be distinct fields of the item's class."""
    if not isinstance(params, Params):
        raise TypeError(f"Expected a Params, but got a {type(params).__name__}.")
    return field_names(names, fields_of(type(params)))


def given_names(names: str | Iterable[str], params: Params) -> tuple[str, ...]:
    """Like `own_names`, and check that the item gives each a value."""
    chosen = own_names(names, params)
    for name in chosen:
        if name not in params.given():
            raise ValueError(f"The item leaves out {name}. Give it a value to vary it from.")
    return chosen


def by_name(table: Numeric, names: Sequence[str]) -> dict[str, dict[str, Numeric]]:
    """Name the last two axes of `table`, as ``result[output][field]``."""
    return {
        output: {name: table[..., i, j][()] for j, name in enumerate(names)}
        for i, output in enumerate(OUTPUTS)
    }


@np.errstate(invalid="ignore")  # a slope may be infinite where its field is zero
def elasticity(gradient: Numeric, field: Numeric, value: Numeric) -> Numeric:
    """Return gradient × field / value, or NaN where the value is zero."""
    return gradient * field / np.where(value == 0, np.nan, value) + 0.0  # the sum turns -0 into 0


@np.errstate(divide="ignore")  # a custom plan need not discount
def time_between_orders(params: Params, order_quantity: Numeric) -> Numeric:
    """Return how long an order lasts on average, if the price stays. A lump overshoots s."""
    return (order_quantity + Demand.of(params).lump) / params.demand_rate
