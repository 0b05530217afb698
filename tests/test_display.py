"""How results and functions describe themselves."""

import inspect
import pickle
import re
from importlib.metadata import version

import jax
import numpy as np
import pytest
from common import DATA, EXAMPLES

import sensitivity
import spotinv_jax
from sensitivity import PriceHistory, gradients, read_curves, read_usage
from spotinv_jax import PAPER_EXAMPLE, Status, solve


def test_every_result_is_short_at_a_prompt_and_a_table_in_a_notebook():
    stored = pickle.loads((DATA / "release-2" / "results.pickle").read_bytes())
    results = [
        x
        for x in stored.values()
        if not isinstance(x, spotinv_jax.Params | Status | spotinv_jax.paper.Condition)
    ]
    usage = read_usage(EXAMPLES / "usage.csv")
    results += [
        read_curves(EXAMPLES / "gas_curve.csv"),
        usage,
        sensitivity.estimate_demand(usage["00101"]),
    ]
    assert len(results) > 12
    for result in results:
        assert len(repr(result)) < 2000 and "array(" not in repr(result), type(result)
        assert "<table>" in result._repr_html_(), type(result)


def test_a_users_text_stays_text_in_a_notebook():
    history = PriceHistory(
        np.array(["2024-01-01"], "datetime64[D]"), np.ones(1), ("<img src=x> $a$",)
    )
    assert "&lt;img src=x&gt; <span>$</span>a<span>$</span>" in history._repr_html_()


def test_statuses_print_by_name_even_among_many_rows(x64):
    assert (str(Status.NO_ORDER), f"{Status.OK}", f"{Status.INVALID:d}") == ("NO_ORDER", "OK", "2")
    text = repr(solve(PAPER_EXAMPLE.replace(y_bar=np.array([3, -1, 12])), "sulem"))
    assert re.findall("[A-Z_]{2,}", text) == ["OK", "INVALID", "NO_ORDER"]
    assert "ShapeDtypeStruct" in repr(
        jax.eval_shape(lambda item: solve(item, "sulem"), PAPER_EXAMPLE)
    )


def test_the_version_and_a_model_in_the_wrong_place():
    assert spotinv_jax.__version__ == sensitivity.__version__ == version("spotinv-jax")
    with pytest.raises(ValueError, match="The model comes third"):
        gradients(PAPER_EXAMPLE, "paper")


@pytest.mark.parametrize("module", [spotinv_jax, spotinv_jax.paper, sensitivity, sensitivity.plots])
def test_every_public_function_describes_its_arguments_and_its_result(module):
    for function in filter(inspect.isfunction, (getattr(module, name) for name in module.__all__)):
        text, signature = inspect.getdoc(function), inspect.signature(function)
        section = re.search(r"(?s)Parameters\n-+\n(.*?)(\n\n|$)|$", text)[1] or ""
        described = re.findall(r"\w+", " ".join(re.findall(r"(?m)^\S.*", section)))
        assert set(signature.parameters) == set(described), function
        assert "Returns\n---" in text or signature.return_annotation is None, function
