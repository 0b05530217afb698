"""Second derivatives: `hessian` takes differences of gradients, and JAX differentiates twice.

The two share no step beyond the first derivative, so each is a check on the other.
"""

import jax
import numpy as np
import pytest

from sensitivity import hessian
from spotinv_jax import PAPER_EXAMPLE, solve
from spotinv_jax._core.compiling import compiled

pytestmark = pytest.mark.slow
FIELDS = "mu", "y_bar", "fixed_cost"


@pytest.mark.parametrize("model", ["paper", "sulem", "optimal"])
def test_hessian_matches_the_solver_differentiated_twice(model, x64):
    def results(x):
        found = solve(PAPER_EXAMPLE.replace(**dict(zip(FIELDS, x, strict=True))), model)
        return {"S": found.S, "cost": found.cost}

    here = np.array([getattr(PAPER_EXAMPLE, name) for name in FIELDS])
    for output, exact in compiled()(jax.hessian(results))(here).items():
        found = hessian(PAPER_EXAMPLE, output, FIELDS, model)
        assert np.abs(exact).max() > 0.1
        np.testing.assert_allclose(found, exact, rtol=1e-6, atol=1e-8)


def forward(function):
    return lambda x: jax.jvp(function, (x,), (1.0,))[1]


@pytest.mark.parametrize(
    ("outer", "inner"),
    [(jax.grad, forward), (jax.grad, jax.grad)],
    ids=["reverse over forward", "reverse over reverse"],
)
def test_the_other_nestings_agree(outer, inner, x64):
    second = outer(inner(lambda mu: solve(PAPER_EXAMPLE.replace(mu=mu)).S))
    expected = hessian(PAPER_EXAMPLE, "S", ("mu", "y_bar"))["mu"]["mu"]
    assert compiled()(second)(0.015) == pytest.approx(expected, rel=1e-7)
