"""Which parameter values are allowed, stated once for errors and for masks."""

import difflib
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spotinv_jax.params import FIELDS, PAPER_EXAMPLE, Numeric, Params


class Rule(NamedTuple):
    """A condition on one field. `allowed` may quote any field, as in ``{alpha}``."""

    field: str
    holds: Callable[[Params], Numeric]
    allowed: str


def _finite(field: str) -> Rule:
    return Rule(field, lambda p: abs(getattr(p, field)) < np.inf, "a finite number")


def _positive(field: str, reason: str = "") -> Rule:
    return Rule(field, lambda p: getattr(p, field) > 0, f"greater than 0{reason}")


def _not_negative(field: str) -> Rule:
    return Rule(field, lambda p: getattr(p, field) >= 0, "0 or greater")


COMMON_RULES: tuple[Rule, ...] = (
    *map(_finite, FIELDS),
    _not_negative("sigma"),
    _positive("y_bar"),
    _positive("alpha", " (without discounting, the total cost is infinite)"),
    _positive("demand_rate"),
    _not_negative("holding_cost"),
    _positive("shortage_cost", " (if shortage is free, no order is ever placed)"),
    _positive("fixed_cost", " (if orders are free, buying is continuous)"),
)

DRIFT_AT_MOST_DISCOUNT = Rule(
    "mu",
    lambda p: p.mu <= p.alpha,
    "at most alpha = {alpha}. A price that outgrows the discount rate rewards "
    "speculative buying, which this model does not cover. Take the drift from the "
    "forward curve, or raise alpha",
)


def violation(params: Params, rules: Sequence[Rule]) -> str | None:
    """Describe the first rule that concrete scalar `params` break, if any."""
    for rule in rules:
        if not rule.holds(params):
            shown = {name: f"{float(getattr(params, name)):.15g}" for name in FIELDS}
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
    safe = jax.tree.map(lambda x, y: jnp.where(valid, x, y), params, PAPER_EXAMPLE)
    return safe, valid


def suggest(name: object, choices: Sequence[str]) -> str:
    """Finish an error about an unknown name with the likeliest known one."""
    close = difflib.get_close_matches(str(name), choices, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(choices)}."


def field_names(names: str | Iterable[str]) -> tuple[str, ...]:
    """Return `names` as a tuple, checked to be distinct fields of `Params`."""
    chosen = (names,) if isinstance(names, str) else tuple(names)
    for name in chosen:
        if name not in FIELDS:
            raise ValueError(f"Unknown field {name!r}. {suggest(name, FIELDS)}")
        if chosen.count(name) > 1:
            raise ValueError(f"The field {name!r} is named twice.")
    return chosen
