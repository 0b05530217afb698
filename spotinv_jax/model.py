"""The interface that a model implements."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from spotinv_jax.domain import Rule
from spotinv_jax.params import Params
from spotinv_jax.units import natural_item


class Values(NamedTuple):
    """The three results of a model."""

    s: Array
    S: Array
    cost: Array


class Search(NamedTuple):
    """The roots of a model's equations, one per grid, and its verdict on them.

    A root is a `newton.Root`, or whatever else `read` needs, with a count of its `steps`.
    """

    roots: tuple[Any, ...]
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


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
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
    difference_step
        The relative step for differences of its gradients: long enough to span their noise.
    natural
        How `Params` become the `item` that its functions take.
    general
        The engine that takes over for an item with any optional field, or None if the
        model does not cover such items.
    rule_cost
        ``rule_cost(item, s, S, resolution)`` gives the cost of one (s, S) that is used
        at every price, or is None if the model is not the true problem.
    """

    name: str
    summary: str
    rules: tuple[Rule, ...]
    search: Callable[[Any, int], Search]
    read: Callable[[Any, tuple[Any, ...], Array], Reading]
    ceiling: Callable[[Any], Array] | None
    ignores: Mapping[str, str]
    minimises_cost: bool
    precision: float
    block: int
    difference_step: float = 1e-5
    natural: Callable[[Params], Any] = natural_item
    general: "Model | None" = None
    rule_cost: Callable[[Any, Array, Array, int], Array] | None = None

    def __repr__(self) -> str:
        return f"Model({self.name!r}, {self.natural.__name__})"
