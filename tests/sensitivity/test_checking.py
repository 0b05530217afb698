"""`check_gradients` passes right derivatives, and catches wrong ones."""

import jax
import numpy as np
import pytest
from common import METAL, MODELS

from sensitivity import check_gradients, gradients
from spotinv_jax import PAPER_EXAMPLE, custom_model


@pytest.mark.parametrize("model", MODELS)
def test_the_built_in_models_agree_in_every_field(model):
    found = check_gradients(PAPER_EXAMPLE, model=model)
    assert list(found) == ["output", "parameter", "derivative", "difference", "error", "agrees"]
    assert len(found) == 4 * 9 and found["agrees"].all()
    assert (found["error"] / found["derivative"].abs()).median() < 0.01
    slope = found.set_index(["output", "parameter"]).loc[("S", "alpha"), "derivative"]
    assert slope == gradients(PAPER_EXAMPLE, model=model).jacobian["S"]["alpha"]


def test_the_edge_of_the_domain_gets_a_difference_to_one_side():
    found = check_gradients(METAL.replace(holding_cost=0.0), "holding_cost", "sulem")
    assert found["difference"].to_numpy() == pytest.approx(found["derivative"], rel=1e-6)


def test_an_output_that_does_not_exist_is_no_disagreement():
    found = check_gradients(PAPER_EXAMPLE.replace(y_bar=12.0), "shortage_cost", "sulem")
    assert found["agrees"].all() and list(np.isnan(found["derivative"])) == [1, 1, 1, 0]


@pytest.mark.slow
def test_a_lost_derivative_is_caught():
    def cost(s, S, p):
        storage = jax.lax.stop_gradient(p.holding_cost) * S**2 + p.shortage_cost * s**2
        return (p.fixed_cost * p.demand_rate + storage / 2) / (S - s)

    found = check_gradients(METAL, model=custom_model(cost, lambda p: (-10, 100)))
    assert set(found[~found["agrees"]]["parameter"]) == {"holding_cost"}


def test_a_model_in_place_of_the_fields_is_explained():
    with pytest.raises(ValueError, match=r"check_gradients\(params, model='sulem'\)"):
        check_gradients(METAL, "sulem")
