import dataclasses

import numpy as np
import pytest
from common import MODELS

from sensitivity import gradients, hessian
from spotinv_jax import PAPER_EXAMPLE, Params, Status, solve
from spotinv_jax.fields import BASIC_FIELDS

POSITIVE = ["y_bar", "alpha", "demand_rate", "shortage_cost", "fixed_cost"]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("field", "value"),
    [(field, bad) for field in BASIC_FIELDS for bad in (np.nan, np.inf, "3", None, True)]
    + [(field, -1) for field in (*POSITIVE, "sigma", "holding_cost")]
    + [(field, 0) for field in POSITIVE],
)
def test_an_invalid_field_is_named_with_its_value(field, value, model):
    with pytest.raises(ValueError, match=f"^{field} is {value!r}, but must be"):
        solve(PAPER_EXAMPLE.replace(**{field: value}), model)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"mu": 0.04}, {}, r"mu is 0.04, .* alpha = 0.02.* Give a capacity.* forward curve"),
        ({"mu": 0.02, "holding_cost": 0}, {}, "holding stock would then be free"),
        ({"stock": 0}, {"model": "paper"}, "stock is 0"),
        ({"mu": np.zeros(2), "sigma": np.ones(3)}, {}, "do not broadcast"),
        ({"mu": 0.04, "lead_time": 1.0}, {}, "Give a capacity"),
        ({"lead_time": -1}, {}, "lead_time is -1, but must be 0 or greater"),
        ({"demand_sd": -1}, {}, "demand_sd is -1"),
        ({"capacity": -1}, {}, "capacity is -1"),
        ({"capacity": np.nan}, {}, "capacity is nan"),
        ({"reversion_rate": -1, "long_run_price": 3}, {}, "reversion_rate is -1"),
        ({"reversion_rate": 1, "long_run_price": 0}, {}, "long_run_price is 0"),
        ({"reversion_rate": 1}, {}, "both, or neither"),
        ({"long_run_price": 3}, {}, "both, or neither"),
        ({"lead_time": 0}, {"model": "paper"}, "would ignore lead_time"),
        ({"capacity": 5}, {"model": "sulem"}, "would ignore capacity"),
        ({}, {"model": "optimum"}, "Did you mean 'optimal'"),
        ({}, {"resolution": 33}, "multiple of 8"),
    ],
)
def test_other_refusals_give_a_remedy(change, options, message):
    with pytest.raises(ValueError, match=message):
        solve(PAPER_EXAMPLE.replace(**change), **options)


def test_params_are_frozen_and_keyword_only():
    with pytest.raises(dataclasses.FrozenInstanceError):
        PAPER_EXAMPLE.mu = 0
    with pytest.raises(TypeError):
        Params(*range(8))


def test_each_status_has_its_own_message():
    assert len({status.message for status in Status}) == 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gradients(PAPER_EXAMPLE, ("sigm",)), "Did you mean 'sigma'"),
        (lambda: gradients(PAPER_EXAMPLE, ("mu", "mu")), "named twice"),
        (lambda: gradients(PAPER_EXAMPLE.replace(mu=[0.0, 0.01])), "Use batch"),
        (lambda: gradients(PAPER_EXAMPLE, "lead_time"), "leaves out lead_time"),
        (lambda: hessian(PAPER_EXAMPLE, of="costs"), "Did you mean 'cost'"),
    ],
)
def test_the_toolkit_names_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
