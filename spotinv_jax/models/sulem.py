"""The `sulem` model: the price stays at ȳ for ever (Sulem 1986, steady demand).

In natural units, let h = u′ + y be the marginal cost of stock, net of its price. It
starts from h(s) = 0 and obeys h′ = -h - (1 - y) in backlog and h′ = -h + (q + y) in
stock. S is its next zero, and value matching says that its integral from s to S is -K.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Scalar

from spotinv_jax import newton
from spotinv_jax._core.compiling import Effort
from spotinv_jax._core.domain import COMMON_CONSTRAINTS
from spotinv_jax._numerics.special import exp_excess, split_at_zero
from spotinv_jax.fields import BASIC_FIELDS
from spotinv_jax.model import Engine, Evaluation, Search, Values
from spotinv_jax.models.units import BasicTheta, natural_params, natural_units
from spotinv_jax.solution import Status

_TOLERANCE = 1e-11


def order_up_to(
    s: Float[Array, "*#node"],
    backlog_rate: Float[Array, "*#node"],
    holding_rate: Float[Array, "*#node"],
) -> Float[Array, "*#node"]:
    """Return the level S at which h comes back to zero."""
    return jnp.log1p(-backlog_rate / holding_rate * jnp.expm1(s))


def eoq_backlog(
    K: Float[Array, "*#node"],
    backlog_rate: Float[Array, "*#node"],
    holding_rate: Float[Array, "*#node"],
) -> Float[Array, "*#node"]:
    """Return -s for the undiscounted economic order quantity with backorders."""
    return jnp.sqrt(2 * K * holding_rate / (backlog_rate * (backlog_rate + holding_rate)))


def _rates(theta: BasicTheta) -> tuple[Scalar, Scalar]:
    """Backlog and holding rates, with a stand-in where no order pays."""
    y = jnp.where(theta.y < 1, theta.y, 0.5)
    return 1 - y, theta.q + y


def _value_matching(
    log_backlog: Float[Array, "1"], theta: BasicTheta
) -> tuple[Float[Array, "1"], tuple[Scalar, Scalar]]:
    """Return the residual, whose first-order terms cancel by h(S) = 0, and the policy."""
    backlog_rate, holding_rate = _rates(theta)
    s = -jnp.exp(log_backlog)
    S = order_up_to(s, backlog_rate, holding_rate)
    area = backlog_rate * exp_excess(s) + holding_rate * exp_excess(S)
    return jnp.log(area / theta.K), (s[0], S[0])


def _search(theta: BasicTheta, resolution: int) -> Search:
    backlog_rate, holding_rate = _rates(theta)
    start = jnp.log(eoq_backlog(theta.K, backlog_rate, holding_rate) + theta.K / backlog_rate)
    root = newton.find_root(newton.by_autodiff(_value_matching, theta), start[None], _TOLERANCE)
    status = jnp.where(root.converged, Status.OK, Status.NOT_CONVERGED)
    return Search(root, jnp.where(theta.y < 1, status, Status.NO_ORDER), root.steps)


def _cost(theta: BasicTheta, s: Scalar, stock: Scalar) -> Scalar:
    """Equation (4.28) down to s, and an immediate order below it."""
    on_hand, backlog = split_at_zero(stock)
    waiting = jnp.where(backlog > s, backlog, s)
    ordering = theta.y * (1 - backlog) - (1 - theta.y) * (waiting + jnp.expm1(s - waiting))
    when_empty = jnp.where(theta.y < 1, ordering, 1 - backlog)
    return theta.q * exp_excess(-on_hand) + jnp.exp(-on_hand) * when_empty


def _evaluate(theta: BasicTheta, root: newton.Root, stock: Scalar) -> Evaluation:
    _, residuals, (s, S) = newton.implicit(_value_matching, root, theta)
    return Evaluation.exact(Values(s, S, _cost(theta, s, stock)), residuals)


_CONSTANT_PRICE = "this model holds the price constant"

SULEM = Engine(
    key="sulem",
    fields=BASIC_FIELDS,
    constraints=COMMON_CONSTRAINTS,
    prepare=lambda params, _: natural_params(params),
    units=natural_units,
    search=_search,
    evaluate=_evaluate,
    ceiling=lambda theta: jnp.ones_like(theta.y),
    ignores={"mu": _CONSTANT_PRICE, "sigma": _CONSTANT_PRICE},
    precision=1e-10,
    block=4040,
    effort_alone=Effort.LEAST,
    effort_in_blocks=Effort.FULL,  # loops this long repay the time that it takes to vectorise them
)
