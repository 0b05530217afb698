"""Which parameter values are allowed, stated once for errors and for masks."""

import difflib
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spotinv_jax.fields import ALL_FIELDS, DESCRIPTIONS, NO_LIMIT, Field
from spotinv_jax.params import PAPER_EXAMPLE, Numeric, Params


class Rule(NamedTuple):
    """A condition on one field. `allowed` may quote any field, as in ``{alpha}``."""

    field: str
    holds: Callable[[Params], Numeric]
    allowed: str


_SIGNS = {
    "positive": (operator.gt, "greater than 0"),
    "not negative": (operator.ge, "0 or greater"),
}


def _if_given(field: str, holds: Callable[[Numeric], Numeric], allowed: str) -> Rule:
    return Rule(field, lambda p: getattr(p, field) is None or holds(getattr(p, field)), allowed)


def _sign_rule(name: str, field: Field) -> Rule:
    compare, allowed = _SIGNS[field.sign]
    return _if_given(name, lambda x: compare(x, 0), allowed + f" ({field.why})" * bool(field.why))


COMMON_RULES: tuple[Rule, ...] = (
    *(_if_given(name, lambda x: abs(x) < np.inf, "a finite number") for name in DESCRIPTIONS),
    *(_sign_rule(name, field) for name, field in DESCRIPTIONS.items() if field.sign != "any"),
)


def _limits_buying_ahead(params: Params) -> Numeric:
    p = params.filled()
    return (p.capacity < NO_LIMIT) | (p.reversion_rate > 0)


BUYING_AHEAD_ENDS: tuple[Rule, ...] = (
    Rule(
        "mu",
        lambda p: (p.mu <= p.alpha) | _limits_buying_ahead(p),
        "at most alpha = {alpha}, unless the store is limited. A price that outgrows the "
        "discount rate rewards buying ahead without end. Give a capacity, or take the drift "
        "from the forward curve",
    ),
    Rule(
        "holding_cost",
        lambda p: (p.holding_cost > 0) | (p.mu < p.alpha) | _limits_buying_ahead(p),
        "greater than 0 when mu equals alpha, since holding stock would then be free",
    ),
)

DRIFT_AT_MOST_DISCOUNT = Rule(
    "mu",
    lambda p: p.mu <= p.alpha,
    "at most alpha = {alpha}. A price that outgrows the discount rate rewards "
    "speculative buying, which this model does not cover. Take the drift from the "
    "forward curve, or use the 'optimal' model with a capacity",
)


def violation(params: Params, rules: Sequence[Rule]) -> str | None:
    """Describe the first rule that concrete scalar `params` break, if any."""
    for rule in rules:
        if not rule.holds(params):
            shown = {name: f"{float(value):.15g}" for name, value in params.given().items()}
            allowed = rule.allowed.format(**shown)
            return f"{rule.field} is {shown[rule.field]}, but must be {allowed}."
    return None


def check(params: Params, rules: Sequence[Rule]) -> None:
    """Raise `ValueError` for one concrete invalid item; let batches and tracers by."""
    leaves = jax.tree.leaves(params)
    if any(isinstance(leaf, jax.core.Tracer) or np.ndim(leaf) for leaf in leaves):
        return
    if message := violation(params, rules):
        raise ValueError(message)


def make_safe(params: Params, rules: Sequence[Rule]) -> tuple[Params, jax.Array]:
    """Swap invalid rows for a harmless item, and say which rows were valid.

    The stand-in keeps NaN out of derivatives, and keeps an invalid row from holding
    its whole batch in the Newton loop.
    """
    valid = jnp.asarray(True)
    for rule in rules:
        valid &= rule.holds(params)
    harmless = PAPER_EXAMPLE.filled().given()
    safe = {name: jnp.where(valid, x, harmless[name]) for name, x in params.given().items()}
    return Params(**safe), valid


def suggest(name: object, choices: Sequence[str]) -> str:
    """Finish an error about an unknown name with the likeliest known one."""
    close = difflib.get_close_matches(str(name), choices, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(choices)}."


def field_names(names: str | Iterable[str]) -> tuple[str, ...]:
    """Return `names` as a tuple, checked to be distinct fields of `Params`."""
    chosen = (names,) if isinstance(names, str) else tuple(names)
    for name in chosen:
        if name not in ALL_FIELDS:
            raise ValueError(f"Unknown field {name!r}. {suggest(name, ALL_FIELDS)}")
        if chosen.count(name) > 1:
            raise ValueError(f"The field {name!r} is named twice.")
    return chosen
