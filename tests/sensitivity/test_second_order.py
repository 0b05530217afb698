"""Second derivatives of `optimal`. Each nesting is a large program, so they stand apart."""

import jax
import numpy as np
import pytest

from sensitivity import gradients, hessian
from spotinv_jax import PAPER_EXAMPLE, solve
from spotinv_jax._core.compiling import compiled


def slope_change(output, field, along, model="optimal"):
    step = 1e-5 * getattr(PAPER_EXAMPLE, along)
    items = (
        PAPER_EXAMPLE.replace(**{along: getattr(PAPER_EXAMPLE, along) + h}) for h in (step, -step)
    )
    up, down = (gradients(item, model=model).jacobian[output][field] for item in items)
    return (up - down) / (2 * step)


@pytest.mark.parametrize("model", ["paper", "optimal"])
def test_hessian_matches_differences_of_gradients(model):
    fields = ("mu", "y_bar")
    for output in ("S", "cost"):
        found = hessian(PAPER_EXAMPLE, output, fields, model)
        expected = [[slope_change(output, a, b, model) for a in fields] for b in fields]
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_hessian_matches_the_solver_differentiated_twice(x64):
    def cost(x):
        return solve(PAPER_EXAMPLE.replace(y_bar=x[0], fixed_cost=x[1]), "sulem").cost

    exact = compiled()(jax.hessian(cost))(np.array([3.0, 0.14]))
    found = hessian(PAPER_EXAMPLE, "cost", ("y_bar", "fixed_cost"), "sulem")
    np.testing.assert_allclose(found, exact, rtol=1e-6)


def forward(function):
    return lambda x: jax.jvp(function, (x,), (1.0,))[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outer", "inner"),
    [(forward, jax.grad), (jax.grad, forward), (jax.grad, jax.grad)],
    ids=["forward over reverse", "reverse over forward", "reverse over reverse"],
)
@pytest.mark.heavy
def test_the_other_nestings_agree(outer, inner, x64):
    second = outer(inner(lambda mu: solve(PAPER_EXAMPLE.replace(mu=mu)).S))
    expected = hessian(PAPER_EXAMPLE, "S", ("mu", "y_bar"))["mu"]["mu"]
    assert compiled(static_argnums=())(second)(0.015) == pytest.approx(expected, rel=1e-7)
