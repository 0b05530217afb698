"""Inputs that are sharded over two devices, which needs a process of its own."""

import pytest
from common import python

SCRIPT = """
import sys, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
from jax.sharding import AxisType, PartitionSpec as P
from spotinv_jax import PAPER_EXAMPLE, Calendar, fill_rate, plan, price_ceiling, solve

item = PAPER_EXAMPLE
function = {
    "sulem": lambda y: solve(item.replace(y_bar=y), "sulem").S,
    "others": lambda y: fill_rate(item, -y, y * y) + price_ceiling(item.replace(sigma=y / 9)),
    "general": lambda y: solve(item.replace(y_bar=y, lead_time=1.0)).S,
    "dated": lambda y: plan(item.replace(y_bar=y), Calendar(1.0, 4)).cost,
}[sys.argv[1]]
prices = np.linspace(2, 4, 4)
alone = lambda prices: np.array([function(y) for y in prices])  # unsharded, and one at a time
expected, slope = alone(prices), (alone(prices + 1e-6) - alone(prices - 1e-6)) / 2e-6
assert np.ptp(expected) > 0
for kind in (AxisType.Explicit, AxisType.Auto):
    mesh = jax.make_mesh((2,), ("x",), (kind,))
    split = {"mesh": mesh, "in_specs": P("x"), "out_specs": P("x")}
    ways = {
        "jit": function,
        "vmap": jax.vmap(function),
        "shard_map": jax.shard_map(function, **split),
    }
    with jax.set_mesh(mesh):
        sharded = jax.device_put(prices, P("x"))
        np.testing.assert_allclose(function(sharded), expected, rtol=1e-7)
        for name, way in ways.items():
            np.testing.assert_allclose(jax.jit(way)(sharded), expected, rtol=1e-7)
            if sys.argv[2] == "all" or (name, kind) == ("shard_map", AxisType.Explicit):
                if sys.argv[1] == "dated":  # as the manual says, a plan's gradient needs this
                    way = jax.shard_map(function, **split, check_vma=False)
                found = jax.jit(jax.grad(lambda y: way(y).sum()))(sharded)
                np.testing.assert_allclose(found, slope, rtol=float(sys.argv[3]))
            print(name)
"""


# A gradient through a grid takes half a minute to compile, so those engines have just one. Their
# price nodes stay put in a derivative and move in a difference, so the two agree less closely.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "gradients", "tolerance"),
    [
        ("sulem", "all", 1e-5),
        ("others", "all", 1e-5),
        ("general", "one", 1e-2),
        ("dated", "one", 1e-2),
    ],
)
def test_sharded_inputs_work_under_jit_vmap_and_shard_map(function, gradients, tolerance):
    finished = python("-c", SCRIPT, function, gradients, tolerance)
    assert finished.stdout.split() == 2 * ["jit", "vmap", "shard_map"], finished.stderr[-2000:]
