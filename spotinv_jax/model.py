"""The interface that a model implements."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spotinv_jax.domain import Rule
from spotinv_jax.newton import Root
from spotinv_jax.units import Item


class Values(NamedTuple):
    """The three results of a model."""

    s: Array
    S: Array
    cost: Array


class Search(NamedTuple):
    """The roots of a model's equations, one per grid, and its verdict on them."""

    roots: tuple[Root, ...]
    status: Array


class Reading(NamedTuple):
    """Results read from the roots.

    `error_signs` holds, for each value, a vector of signed differences between grids.
    Their sizes add up to an estimate of its error, and the sizes of their derivatives
    to an estimate of its derivative's error. They are zero for a closed form.
    """

    values: Values
    error_signs: Values
    residual: Array

    @classmethod
    def exact(cls, values: Values, residuals: Array) -> "Reading":
        """Return the reading of a closed form."""
        return cls(values, Values(*jnp.zeros((3, 1))), jnp.max(jnp.abs(residuals)))


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A model: two functions of one item in natural units, and some facts.

    Attributes
    ----------
    name
        What users pass as ``model=``.
    summary
        What it solves, in a sentence or two for reports.
    rules
        Its domain.
    search
        ``search(item, resolution)`` runs Newton's method. It is never differentiated.
    read
        ``read(item, roots, stock)`` gives s, S and the cost at `stock`, differentiably.
    ceiling
        The price from which it reports `NO_ORDER`, or None if it never does.
    ignores
        For each field that the model leaves out, wholly or in part, a note on why.
    minimises_cost
        Whether the policy minimises the cost. Only then does scaling each price in
        turn split the cost into ordering, holding, shortage and purchases.
    precision
        Relative error that remains even where `Reading.error_signs` vanish.
    block
        Rows per `vmap` that keep the working arrays in a CPU core's cache. A large
        power of two is slow: the arrays then compete for the same cache lines.
    """

    name: str
    summary: str
    rules: tuple[Rule, ...]
    search: Callable[[Item, int], Search]
    read: Callable[[Item, tuple[Root, ...], Array], Reading]
    ceiling: Callable[[Item], Array] | None
    ignores: Mapping[str, str]
    minimises_cost: bool
    precision: float
    block: int
