"""Driving SALib with `batch`, for any of its methods. It needs ``pip install SALib``."""

from SALib.analyze import sobol
from SALib.sample.sobol import sample

from sensitivity import batch
from spotinv_jax import Params

metal = Params(
    mu=0.03,
    sigma=0.25,
    y_bar=8000,
    alpha=0.08,
    demand_rate=1000,
    holding_cost=200,
    shortage_cost=4000,
    fixed_cost=500,
)
ranges = {"y_bar": (6000, 10000), "demand_rate": (700, 1300), "fixed_cost": (250, 1000)}
problem = {"num_vars": len(ranges), "names": list(ranges), "bounds": list(ranges.values())}

points = sample(problem, 1024, calc_second_order=False, seed=0)
result = batch(metal.replace(**dict(zip(ranges, points.T, strict=True))), "sulem", wrt=())
if not result.ok.all():  # SALib cannot work around a missing value
    raise SystemExit(f"Narrow the ranges: {result}")

indices = sobol.analyze(problem, result.S, calc_second_order=False, seed=1)
print(indices.to_df()[0])
