"""One pass back and one forward on a lattice: the results, their gradients, and the schedule.

The forward pass carries the chance of each level and price from date to date. It is the adjoint
of the induction, so JAX's reverse mode writes it. See Giles and Glasserman, "Smoking adjoints"
(2006), for derivatives of an expected value found this way.
"""

from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Scalar

from spotinv_jax.models.dated.backward_induction import Induction, Tolls, induct
from spotinv_jax.models.dated.lattice import Lattice
from spotinv_jax.models.dated.theta import DatedTheta
from spotinv_jax.models.dated.today import Rival, Today, read_today
from spotinv_jax.precision import with_own_settings

# An expected purchase below this share of a step is the rounding error of the Fourier transforms.
_NOISE = 1e-9


class Schedule(NamedTuple):
    """What is expected on each date: see `Plan`."""

    purchases: Float[Array, " date"]
    spend: Float[Array, " date"]
    orders: Float[Array, " date"]
    stock: Float[Array, " date"]
    shelf_stock: Float[Array, " date"]
    demand: Float[Array, " date"]
    fill_rate: Float[Array, " date"]


class Pass(NamedTuple):
    """The results on one lattice. Only `today` has derivatives.

    By level, `ends` is where today's order ends, or NaN, and `visits` the share of dates spent
    there.
    """

    today: Today
    ends: Float[Array, " level"]
    rival: Rival
    schedule: Schedule
    fill_rate: Scalar
    running_cost: Scalar
    visits: Float[Array, " level"]

    @property
    def pays(self) -> Bool[Array, ""]:
        """Whether an order pays today from any level, so that s exists."""
        return ~jnp.isnan(self.ends).all()


def _summarise(theta: DatedTheta, lattice: Lattice, found: Induction, discounted: Tolls) -> Pass:
    """Return the results, given the cost's gradient in the tolls."""
    p, used, discount = theta.params, theta.used(), jnp.exp(-theta.params.alpha * theta.times[:-1])
    means = jax.tree.map(lambda by_date: (by_date.T / discount).T, discounted)
    today, ends, rival = read_today(theta, lattice, found)

    bought = jnp.where(means.bought > _NOISE * lattice.step, means.bought, 0.0)
    bought = bought.at[0].set(today.order_now * (lattice.nodes == 0))
    purchases, spend = bought.sum(axis=1), jnp.sum(bought * found.prices, axis=1)
    orders = jnp.where(purchases > 0, jnp.clip(means.orders, 0, 1), 0.0)
    stock = p.stock + jnp.cumsum(purchases - used) - (purchases - used)
    phi, shelf_stock, unmet = (jnp.sum(means.after * by_level, axis=1) for by_level in found.shelf)
    asked = theta.demand(theta.times[:-1] + p.lead_time, theta.period)
    served = jnp.where(asked > 0, jnp.clip(1 - unmet / asked, 0, 1), 1.0)
    return Pass(
        today,
        ends,
        rival,
        Schedule(purchases, spend, orders, stock, jnp.maximum(shelf_stock, 0), used, served),
        fill_rate=jnp.where(asked.sum() > 0, served @ asked / asked.sum(), 1.0),
        running_cost=discount @ (phi + p.fixed_cost * orders) + found.committed,
        visits=jnp.mean(jnp.abs(means.before) + jnp.abs(means.after), axis=0),
    )


@jax.custom_jvp
@jax.jit  # so that it is traced once
def solve_on(theta: DatedTheta, lattice: Lattice) -> Pass:
    """Solve on one lattice."""

    def cost(tolls: Tolls) -> tuple[Scalar, Induction]:
        found = induct(theta, lattice, tolls)
        return found.cost, found

    discounted, found = jax.grad(cost, has_aux=True)(Tolls.none(lattice))
    return _summarise(theta, lattice, found, discounted)


@solve_on.defjvp
@with_own_settings
def _by_adjoint(primals: tuple, tangents: tuple) -> tuple[Pass, Pass]:
    """The same forward pass carries all of `Today`, and gives its gradients in every number."""
    (theta, lattice), change = primals, ravel_pytree(tangents[0])[0]
    numbers, unflatten = ravel_pytree(theta)

    def results(
        numbers: Float[Array, " number"], tolls: Tolls
    ) -> tuple[Float[Array, "4"], Induction]:
        found = induct(unflatten(numbers), lattice, tolls)
        return jnp.stack(read_today(unflatten(numbers), lattice, found)[0]), found

    adjoint = jax.jacrev(results, argnums=(0, 1), has_aux=True)
    (jacobian, by_tolls), found = adjoint(_first_order_only(numbers), Tolls.none(lattice))
    solved = _summarise(theta, lattice, found, Tolls(*(Today(*x).cost for x in by_tolls)))
    return solved, jax.tree.map(zero_from_primal, solved)._replace(
        today=Today(*(jacobian @ change))
    )


@jax.custom_jvp
def _first_order_only(numbers: Float[Array, " number"]) -> Float[Array, " number"]:
    return numbers


@_first_order_only.defjvp
def _refuse_second_order(primals: tuple, tangents: tuple) -> NoReturn:
    raise NotImplementedError(
        "A Calendar has first derivatives only: on its lattice, second ones would miss how the "
        "orders adapt. Use sensitivity.hessian, which takes differences of the gradients."
    )
