"""Which parameter values are allowed, stated once for errors and for masks."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from spotinv_jax.fields import FIELDS, NO_LIMIT, Field
from spotinv_jax.params import PAPER_EXAMPLE, Numeric, Params

HALF_A_REVERSION = (
    "reversion_rate and long_run_price go together: one is how hard the price is pulled, "
    "and the other is where to. Give both, or neither."
)


class Constraint(NamedTuple):
    """A condition on one field. `allowed` may quote any field, as in ``{alpha}``."""

    field: str
    holds: Callable[[Params], Bool[Numeric, "*row"]]
    allowed: str


def own_constraints(fields: Mapping[str, Field]) -> tuple[Constraint, ...]:
    """Return what each of `fields` asks of its own value, if it is given."""

    def if_given(
        name: str, test: Callable[[Float[Numeric, "*row"]], Bool[Numeric, "*row"]]
    ) -> Callable[[Params], Bool[Numeric, "*row"]]:
        return lambda params: (value := getattr(params, name)) is None or test(value)

    return tuple(
        Constraint(name, if_given(name, test), allowed)
        for name, field in fields.items()
        for test, allowed in field.conditions()
    )


COMMON_CONSTRAINTS = own_constraints(FIELDS)


def _limits_buying_ahead(params: Params) -> Bool[Numeric, "*row"]:
    p = params.filled()
    return (p.capacity < NO_LIMIT) | (p.reversion_rate > 0)


BUYING_AHEAD_ENDS: tuple[Constraint, ...] = (
    Constraint(
        "mu",
        lambda p: (p.mu <= p.alpha) | _limits_buying_ahead(p),
        "at most alpha = {alpha}, unless the store is limited. A price that outgrows the "
        "discount rate rewards buying ahead without end. Give a capacity, or take the drift "
        "from the forward curve",
    ),
    Constraint(
        "holding_cost",
        lambda p: (p.holding_cost > 0) | (p.mu < p.alpha) | _limits_buying_ahead(p),
        "greater than 0 when mu equals alpha, since holding stock would then be free",
    ),
)

DRIFT_AT_MOST_DISCOUNT = Constraint(
    "mu",
    lambda p: p.mu <= p.alpha,
    "at most alpha = {alpha}. A price that outgrows the discount rate rewards "
    "speculative buying, which this model does not cover. Take the drift from the "
    "forward curve, or use the 'optimal' model with a capacity",
)


def violation(params: Params, constraints: Sequence[Constraint]) -> str | None:
    """Describe the first constraint that concrete scalar `params` break, if any."""
    for constraint in constraints:
        if not constraint.holds(params):
            shown = {name: f"{float(value):.15g}" for name, value in params.given().items()}
            allowed = constraint.allowed.format(**shown)
            return f"{constraint.field} is {shown[constraint.field]}, but must be {allowed}."
    return None


def check(params: Params, constraints: Sequence[Constraint]) -> None:
    """Raise `ValueError` for one concrete invalid item; let batches and tracers by."""
    leaves = jax.tree.leaves(params)
    if any(isinstance(leaf, jax.core.Tracer) or np.ndim(leaf) for leaf in leaves):
        return
    message = violation(params, constraints)
    if message:
        raise ValueError(message)


def make_safe(params: Params, constraints: Sequence[Constraint]) -> tuple[Params, jax.Array]:
    """Swap invalid rows for a harmless item, and say which rows were valid.

    The stand-in keeps NaN out of derivatives, and keeps an invalid row from holding
    its whole batch in the Newton loop.
    """
    valid = jnp.asarray(True)
    for constraint in constraints:
        valid &= constraint.holds(params)
    harmless = {n: x.neutral for n, x in FIELDS.items() if x.neutral is not None}
    harmless |= PAPER_EXAMPLE.given()
    safe = {n: jnp.where(valid, x, harmless.get(n, 1.0)) for n, x in params.given().items()}
    return params.replace(**safe), valid
