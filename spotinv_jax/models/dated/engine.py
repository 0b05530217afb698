"""The engine behind a `Calendar`: its domain, its statuses, and derivatives by the adjoint."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Scalar

from spotinv_jax._core.domain import COMMON_CONSTRAINTS, Constraint
from spotinv_jax.fields import FIELDS, NO_LIMIT
from spotinv_jax.model import Engine, Evaluation, Search, Values
from spotinv_jax.models.dated.forward_pass import Schedule, solve_on
from spotinv_jax.models.dated.lattice import Lattice, build, sizes
from spotinv_jax.models.dated.search import (
    Found,
    gain_from_hoarding,
    narrow,
    with_finite_store,
)
from spotinv_jax.models.dated.theta import ROUNDING, DatedTheta, Terms
from spotinv_jax.models.dated.today import Rival
from spotinv_jax.params import Params
from spotinv_jax.processes.profiles import Curve, Seasons
from spotinv_jax.solution import Status

# If the stock spends this share of the dates at the lattice's ends, the lattice has failed.
_MOST_BEYOND = 0.01
# Two lattices may agree by chance, so an error is at least this share of the running cost.
_LEAST_ERROR = 5e-4
# The adjoint keeps this many bytes for each date, price node and level.
_BYTES_PER_STATE = 100
# It keeps this many more for each date and level.
_BYTES_PER_LEVEL = 4000

_TERMS_AGREE = (
    Constraint(
        "max_order", lambda p: p.min_order <= p.max_order, "at least min_order = {min_order}"
    ),
    Constraint(
        "max_order",
        lambda p: Terms.of(p).least <= Terms.of(p).most,
        "large enough for an order in whole lots of {pack_size}, of at least {min_order}",
    ),
    Constraint(
        "capacity",
        lambda p: Terms.of(p).least <= p.capacity * (1 + ROUNDING),
        "large enough for the smallest order, given min_order = {min_order} and pack_size = "
        "{pack_size}",
    ),
)
_KNOWN_PRICE = Constraint("sigma", lambda p: p.sigma == 0, "0 in the engine for a known price")


class Details(NamedTuple):
    """What a plan holds besides s, S and the cost. Only `order_now` has derivatives."""

    order_now: Scalar
    fill_rate: Scalar
    running_cost: Scalar
    rival: Rival
    schedule: Schedule
    lattice: Lattice
    ends: Float[Array, " level"]


def _calendar_is_valid(theta: DatedTheta) -> Bool[Array, ""]:
    curve, seasons = theta.curve, theta.seasons
    positive = (
        theta.period,
        jnp.diff(curve.maturities, prepend=0.0),
        curve.prices,
        jnp.diff(seasons.starts),
    )
    finite = jnp.isfinite(ravel_pytree(theta[1:])[0]).all()
    return finite & (ravel_pytree(positive)[0] > 0).all() & (seasons.factors >= 0).all()


def _search(theta: DatedTheta, levels: int, nodes: int) -> Search:
    unlimited = jnp.minimum(theta.params.capacity, theta.params.max_order) >= NO_LIMIT
    endless = unlimited & (gain_from_hoarding(theta).max() > ROUNDING * theta.params.y_bar)
    status = jnp.where(_calendar_is_valid(theta) & ~endless, Status.OK, Status.INVALID)
    theta = with_finite_store(theta)
    coarse, passes = narrow(theta, levels // 2, nodes)
    return Search((coarse, build(theta, coarse.low, coarse.high, levels, nodes)), status, passes)


def _diagnose(theta: DatedTheta) -> str:
    if not _calendar_is_valid(theta):
        return "The calendar's numbers are out of range. Build it with Calendar(...) to see which."
    gains = np.asarray(gain_from_hoarding(theta))
    return (
        f"The price is expected to rise by more than it costs to carry stock: a unit bought at "
        f"time {float(theta.times[gains.argmax()]):.3g} and kept to the horizon earns "
        f"{gains.max():.3g}. That rewards buying without end. Give a capacity or a max_order."
    )


def _evaluate(theta: DatedTheta, roots: tuple[Found, Lattice], stock: Scalar) -> Evaluation:
    coarse, lattice = roots
    fine = solve_on(with_finite_store(theta), lattice)
    *values, order_now = fine.today
    # The error falls at least as fast as the step does.
    share = lattice.step / jnp.maximum(coarse.step - lattice.step, lattice.step)
    changes = (share * (x - y) for x, y in zip(values, coarse.today, strict=False))
    floors = lattice.step / 4, -lattice.step / 4, _LEAST_ERROR * fine.running_cost
    terms = lax.stop_gradient(Values(*map(jnp.array, zip(changes, floors, strict=True))))

    beyond = fine.visits[0] + fine.visits[-1]
    status = jnp.where(fine.pays, Status.OK, Status.NO_ORDER)
    status = jnp.where(beyond < _MOST_BEYOND, status, Status.NOT_CONVERGED)
    details = Details(
        order_now, fine.fill_rate, fine.running_cost, fine.rival, fine.schedule, lattice, fine.ends
    )
    return Evaluation(Values(*values), terms, beyond, details, status)


@functools.cache
def dated_engine(steps: int, quotes: int, seasons: int, known_price: bool) -> Engine:
    """Return the engine for so many dates, prices on the curve, and factors of demand.

    A price that is known needs one price node, and is solved several times as fast.
    """

    def prepare(params: Params, constants: Float[Array, " constant"]) -> DatedTheta:
        period, quoted, *rest = jnp.split(constants, np.cumsum([1, 1, quotes, quotes, seasons]))
        times = period * np.arange(steps + 1)
        return DatedTheta(params, times, quoted[0], Curve(*rest[:2]), Seasons(*rest[2:]))

    def memory(resolution: int, derivatives: int) -> float:
        levels, nodes = sizes(steps, resolution, known_price)
        return steps * levels * (nodes * _BYTES_PER_STATE + _BYTES_PER_LEVEL)

    constraints = *COMMON_CONSTRAINTS, *_TERMS_AGREE
    return Engine(
        key=f"dated {steps} {quotes} {seasons} {known_price}",
        fields=FIELDS,
        constraints=(*constraints, _KNOWN_PRICE) if known_price else constraints,
        prepare=prepare,
        search=lambda theta, resolution: _search(theta, *sizes(steps, resolution, known_price)),
        evaluate=_evaluate,
        any_stock=False,
        ceiling=lambda theta: np.inf,
        diagnose=lambda params, constants: _diagnose(prepare(params, constants)),
        wider={"sigma": dated_engine(steps, quotes, seasons, False)} if known_price else {},
        precision=1e-12,
        tolerance=3e-3,
        block=1,
        memory=memory,
        difference_step=0.05,
    )
