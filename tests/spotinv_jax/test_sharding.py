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
for kind in (AxisType.Explicit, AxisType.Auto):
    mesh = jax.make_mesh((2,), ("x",), (kind,))
    ways = {
        "jit": function,
        "vmap": jax.vmap(function),
        "shard_map": jax.shard_map(function, mesh=mesh, in_specs=P("x"), out_specs=P("x")),
    }
    for name, way in ways.items():
        total = lambda y: way(y).sum()
        with jax.set_mesh(mesh):
            sharded = jax.device_put(prices, P("x"))
            if sys.argv[2] == "trace":
                print(jax.jit(way).lower(sharded).out_info.shape == (4,))
                continue
            found = [jax.jit(way)(sharded), jax.jit(jax.grad(total))(sharded), function(sharded)]
        slope = (function(prices + 1e-6) - function(prices - 1e-6)) / 2e-6
        expected = [function(prices), slope, function(prices)]
        print(np.allclose([np.asarray(x) for x in found], expected, rtol=1e-5))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "depth"),
    [
        ("sulem", "run"),
        ("others", "trace"),
        pytest.param("general", "trace", marks=pytest.mark.heavy),
    ],
)
def test_sharded_inputs_work_under_jit_vmap_and_shard_map(function, depth):
    finished = python("-c", SCRIPT, function, depth)
    assert finished.stdout.split() == 6 * ["True"], finished.stderr[-2000:]
