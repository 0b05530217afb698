"""Second derivatives: `hessian` takes differences of gradients, and JAX differentiates twice.

The two share no step beyond the first derivative, so each is a check on the other.
"""

import jax
import numpy as np
import pytest

from sensitivity import hessian
from spotinv_jax import PAPER_EXAMPLE, solve

pytestmark = pytest.mark.slow
FIELDS = "mu", "y_bar", "fixed_cost"


def forward(function):
    return lambda x: jax.jvp(function, (x,), (1.0,))[1]


@pytest.mark.parametrize("model", ["paper", "sulem", "optimal"])
def test_hessian_matches_the_solver_differentiated_twice_in_every_nesting(model, x64):
    """Outside `jit`, all the nestings run the same compiled program."""

    def results(x):
        found = solve(PAPER_EXAMPLE.replace(**dict(zip(FIELDS, x, strict=True))), model)
        return {"S": found.S, "cost": found.cost}

    here = np.array([getattr(PAPER_EXAMPLE, name) for name in FIELDS])
    for output, exact in jax.hessian(results)(here).items():
        found = hessian(PAPER_EXAMPLE, output, FIELDS, model)
        assert np.abs(exact).max() > 0.1
        np.testing.assert_allclose(found, exact, rtol=1e-6, atol=1e-8)

    expected = hessian(PAPER_EXAMPLE, "S", FIELDS, model)["y_bar"]["y_bar"]
    for outer, inner in ((jax.grad, forward), (jax.grad, jax.grad), (forward, forward)):
        second = outer(inner(lambda y: solve(PAPER_EXAMPLE.replace(y_bar=y), model).S))
        assert second(PAPER_EXAMPLE.y_bar) == pytest.approx(expected, rel=1e-7)
