"""The `sulem` model: the price stays at ȳ for ever (Sulem 1986, steady demand).

In natural units, let h = u′ + y be the marginal cost of stock, net of its price. It
starts from h(s) = 0 and obeys h′ = -h - (1 - y) in backlog and h′ = -h + (q + y) in
stock. S is its next zero, and value matching says that its integral from s to S is -K.
"""

import jax.numpy as jnp
from jax import Array

from spotinv_jax import newton
from spotinv_jax.domain import COMMON_RULES
from spotinv_jax.model import Model, Reading, Search, Values
from spotinv_jax.solution import Status
from spotinv_jax.special import exp_excess, split_at_zero
from spotinv_jax.units import Item

_TOLERANCE = 1e-11


def order_up_to(s: Array, backlog_rate: Array, holding_rate: Array) -> Array:
    """Return the level S at which h comes back to zero."""
    return jnp.log1p(-backlog_rate / holding_rate * jnp.expm1(s))


def eoq_backlog(K: Array, backlog_rate: Array, holding_rate: Array) -> Array:
    """Return -s for the undiscounted economic order quantity with backorders."""
    return jnp.sqrt(2 * K * holding_rate / (backlog_rate * (backlog_rate + holding_rate)))


def _rates(item: Item) -> tuple[Array, Array]:
    """Backlog and holding rates, with a stand-in where no order pays."""
    y = jnp.where(item.y < 1, item.y, 0.5)
    return 1 - y, item.q + y


def _value_matching(log_backlog: Array, item: Item) -> tuple[Array, tuple[Array, Array]]:
    """Return the residual, whose first-order terms cancel by h(S) = 0, and the policy."""
    backlog_rate, holding_rate = _rates(item)
    s = -jnp.exp(log_backlog)
    S = order_up_to(s, backlog_rate, holding_rate)
    area = backlog_rate * exp_excess(s) + holding_rate * exp_excess(S)
    return jnp.log(area / item.K), (s[0], S[0])


def _search(item: Item, resolution: int) -> Search:
    backlog_rate, holding_rate = _rates(item)
    start = jnp.log(eoq_backlog(item.K, backlog_rate, holding_rate) + item.K / backlog_rate)
    root = newton.find_root(newton.by_autodiff(_value_matching, item), start[None], _TOLERANCE)
    status = jnp.where(root.converged, Status.OK, Status.NOT_CONVERGED)
    return Search((root,), jnp.where(item.y < 1, status, Status.NO_ORDER))


def _cost(item: Item, s: Array, stock: Array) -> Array:
    """Equation (4.28) down to s, and an immediate order below it."""
    on_hand, backlog = split_at_zero(stock)
    waiting = jnp.where(backlog > s, backlog, s)
    ordering = item.y * (1 - backlog) - (1 - item.y) * (waiting + jnp.expm1(s - waiting))
    when_empty = jnp.where(item.y < 1, ordering, 1 - backlog)
    return item.q * exp_excess(-on_hand) + jnp.exp(-on_hand) * when_empty


def _read(item: Item, roots: tuple[newton.Root, ...], stock: Array) -> Reading:
    _, residuals, (s, S) = newton.implicit(_value_matching, roots[0], item)
    return Reading.exact(Values(s, S, _cost(item, s, stock)), residuals)


_CONSTANT_PRICE = "this model holds the price constant"

SULEM = Model(
    name="sulem",
    summary="the best policy if the price never moved. Its cost assumes that too.",
    rules=COMMON_RULES,
    search=_search,
    read=_read,
    ceiling=lambda item: jnp.ones_like(item.y),
    ignores={"mu": _CONSTANT_PRICE, "sigma": _CONSTANT_PRICE},
    minimises_cost=True,
    precision=1e-10,
    block=4040,
)
