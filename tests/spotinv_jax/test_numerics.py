"""The small solvers and derivative rules that the engines share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from spotinv_jax._core.kernels import pointwise
from spotinv_jax._numerics.bracketing import first_root
from spotinv_jax.models.general.grid import Cluster, counter, where_count_is


def test_a_pointwise_rule_gives_the_derivatives_that_jax_would(x64):
    def plain(a, b):
        return jnp.exp(a * b) / (1 + b**2)

    def second_derivatives(function):
        total = jax.hessian(lambda a, b: jnp.sum(function(a, b) ** 2), argnums=(0, 1))
        return jax.tree.leaves(jax.jit(total)(np.array([[0.3], [-1.0]]), np.array([0.5, 2.0, 0.0])))

    for ours, theirs in zip(*map(second_derivatives, (pointwise(plain), plain)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


def test_points_land_where_their_count_is_even_in_a_narrow_cluster(x64):
    count = counter([Cluster(1.0, 0.0, jnp.array(0.5)), Cluster(1.5, 0.3, jnp.array(0.002), 1.0)])
    wanted = np.linspace(*count(np.array([-1.0, 1.0])), 200)
    points = where_count_is(count, wanted, -1.0, 1.0)
    np.testing.assert_allclose(count(points), wanted, atol=1e-6)
    assert (points[0], points[-1]) == pytest.approx((-1, 1), abs=1e-9)


def test_points_stay_in_order_in_a_cluster_too_narrow_to_resolve(x64):
    count = counter([Cluster(1.0, 0.0, jnp.array(0.5)), Cluster(1.5, 0.3, jnp.array(1e-10), 1.0)])
    wanted = np.linspace(*count(np.array([-1.0, 1.0])), 200)
    assert (np.diff(where_count_is(count, wanted, -1.0, 1.0)) > 0).all()


def test_a_small_value_on_a_flat_stretch_is_not_taken_for_a_root():
    def function(x, _):  # from 0, Newton's step goes to 1, where the value is 1
        return 1e-3 * (x - 1) + x**4, 1e-3 + 4 * x**3

    root = first_root(function, np.array([-0.1]), np.array([[2.0]]), np.zeros(1), True, 1e-9)
    assert function(root, True)[0] == pytest.approx(0, abs=1e-4)
