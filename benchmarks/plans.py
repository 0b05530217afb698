"""The dated plan: its accuracy on random items, and its speed. It takes about ten minutes.

Name some of the parts (see the end) to run only those.
"""

import collections
from functools import partial

import jax
import numpy as np
from problems import random_dated_items
from timing import run_parts, show, side_by_side, sized

from sensitivity import gradients
from sensitivity.sweeps.chunks import in_order, worker_count
from spotinv_jax import Calendar, Params, Plan, Status
from spotinv_jax.extend import Engine, compiled, in_float64, pose, solve_vectors
from spotinv_jax.models.dated.backward_induction import Tolls, induct
from spotinv_jax.models.dated.search import with_finite_store

ITEMS = sized(500, 1)
FINE = sized(96, 40)
METAL = Params(
    mu=0.0, sigma=0.25, y_bar=8000.0, alpha=0.08, demand_rate=1000.0, demand_sd=100.0, stock=60.0,
    holding_cost=200.0, shortage_cost=20_000.0, fixed_cost=500.0, lead_time=0.05, capacity=300.0,
)  # fmt: skip
WEEKLY = Calendar(1 / 52, 52)


@in_float64
@compiled(static_argnums=(1,))
def finely(vector: jax.Array, engine: Engine) -> tuple[jax.Array, ...]:
    """Return today's levels, J on them, and the best order's J, on a much finer lattice."""
    theta = engine.prepare(engine.unpack(vector), vector[len(engine.fields) :])
    _, lattice = engine.search(theta, FINE).roots
    found = induct(with_finite_store(theta), lattice, Tolls.none(lattice))
    return lattice.levels[0], found.J, found.order.value, found.cost


def breaks_a_term(p: Params, calendar: Calendar, order: float) -> bool:
    """Check an order against the terms and the store, to rounding error."""
    lots = order / p.pack_size if p.pack_size else 0
    room = p.capacity + p.demand_rate * calendar.elapsed(p.lead_time) - p.stock
    within = p.min_order * (1 - 1e-9) <= order <= min(p.max_order, room) * (1 + 1e-9)
    return bool(order) and not (within and abs(lots - round(lots)) < 1e-9)


def judge(params: Params, calendar: Calendar) -> tuple[str, bool, float, float, bool]:
    """Return the status, any broken term, the order's loss, the cost's error, and its cover."""
    problem = pose(params, calendar)
    found = Plan.of(params, calendar, solve_vectors(problem.vectors(), problem.engine, 32, False))
    if np.isnan(found.cost):
        return Status(found.status).name, False, np.nan, np.nan, True
    x, J, ordered, cost = finely(problem.vectors(), problem.engine)
    here, K, order = np.abs(x - params.stock).argmin(), params.fixed_cost, found.order_now
    beyond = max(params.stock + order - x[-1], 0) * (J[-1] - J[-2]) / (x[1] - x[0])
    loss = (
        np.interp(params.stock + order, x, J)
        + beyond
        + K * (order > 0)
        - min(J[here], K + ordered[here])
    )
    error = abs(found.cost - cost)
    shares = loss / found.running_cost, error / found.running_cost
    return (
        Status(found.status).name,
        breaks_a_term(problem.params, calendar, order),
        *shares,
        error <= found.error["cost"],
    )


def accuracy() -> None:
    """Random items against resolution 96. Figures are shares of the running cost."""
    items = random_dated_items(ITEMS)
    rows = list(in_order(lambda i: judge(*items[i]), range(ITEMS), worker_count()))
    status, broken, loss, error, covered = zip(*rows, strict=True)
    print(" ", dict(collections.Counter(status)), f"terms broken: {sum(broken)}")
    for name, shares in (("today's order loses", loss), ("error of the cost", error)):
        points = "  ".join(f"{x:.3%}" for x in np.nanpercentile(shares, [50, 95, 99, 100]))
        worst = np.argsort(-np.nan_to_num(shares))[:5]
        print(f"  {name}: median, 95%, 99%, most: {points}; worst are items {worst}")
    print(
        f"  over 0.5% lost: {np.sum(np.array(loss) > 0.005)}; within the estimate: "
        f"{np.mean(covered):.1%}"
    )


def speed() -> None:
    """One solve with all its gradients: a general item, and a plan of 52 weeks."""
    general, dated = side_by_side(
        partial(gradients, METAL), partial(gradients, METAL, model=WEEKLY), rounds=15
    )
    show("general item", general)
    ratios = (
        f"ratios: compile {dated.compile / general.compile:.2f}, run {dated.run / general.run:.2f}"
    )
    show("plan", dated, remark=ratios)


def stockpyl() -> None:
    """A known price, 52 periods and about 192 levels: stockpyl's finite_horizon_dp, and a plan."""
    from stockpyl.finite_horizon import finite_horizon_dp

    from spotinv_jax import plan

    item = METAL.replace(sigma=0.0, demand_sd=40.0, lead_time=None, stock=0.0)
    week = {
        "demand_mean": 1000 / 52,
        "demand_sd": 40 / 52**0.5,
        "discount_factor": np.exp(-0.08 / 52),
    }
    costs = 200 / 52, 20_000 / 52, 0, 8000, 8000, 500
    theirs, ours = side_by_side(
        partial(finite_horizon_dp, sized(52, 2), *costs, **week, x_range=np.arange(-61, 131)),
        partial(plan, item, WEEKLY),
        rounds=1,
    )
    show("stockpyl", theirs)
    show("plan", ours, remark=f"{theirs.run / ours.run:,.0f} times as fast")


if __name__ == "__main__":
    run_parts(accuracy, speed, stockpyl)
