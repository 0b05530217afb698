"""What a model is, and what its engines implement.

A *model* is what a user passes as ``model=``. It hands each kind of item to an *engine*, which
is a numerical method: two functions, the fields that they take, and some facts.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Scalar

from spotinv_jax._core import blocks
from spotinv_jax._core.compiling import Effort
from spotinv_jax._core.domain import HALF_A_REVERSION, Constraint
from spotinv_jax.fields import FIELDS, ITEM_FIELDS, NEUTRAL, TERMS, Field, fields_of
from spotinv_jax.params import Numeric, Params, assemble


class Values(NamedTuple):
    """The three results of an engine."""

    s: Float[Array, "*term"]
    S: Float[Array, "*term"]
    cost: Float[Array, "*term"]


class Search(NamedTuple):
    """Whatever `Engine.evaluate` needs from the search, its verdict, and its count of steps.

    Attributes
    ----------
    trigger
        A guess at the trigger price, as a multiple of today's, from a search that finds the policy
        at other prices too.
    """

    roots: Any
    status: Int[Array, ""]
    steps: Int[Array, ""]
    trigger: Scalar | None = None


class Evaluation(NamedTuple):
    """The results at the roots.

    Attributes
    ----------
    error_terms
        For each value, a vector of signed differences between grids. Their sizes add up to an
        estimate of its error, and the sizes of their derivatives to that of its derivative.
    details
        Any pytree of further results, in the user's units.
    status
        A verdict that replaces the search's, where that was an answer.
    order
        Today's order and its error terms, in the user's units, if it is not just S less the stock.
    """

    values: Values
    error_terms: Values
    residual: Scalar
    details: Any = None
    status: Int[Array, ""] | None = None
    order: tuple[Scalar, Float[Array, " term"]] | None = None

    @classmethod
    def exact(cls, values: Values, residuals: Float[Array, " residual"]) -> "Evaluation":
        """Return the results of a closed form, which has no grid error."""
        return cls(values, Values(*jnp.zeros((3, 0))), jnp.max(jnp.abs(residuals)))


class Units(NamedTuple):
    """The size of an engine's units, in the user's."""

    quantity: Float[Numeric, "*row"] = 1.0
    price: Float[Numeric, "*row"] = 1.0

    @property
    def money(self) -> Float[Numeric, "*row"]:
        """The cost of one unit of quantity at one unit of price."""
        return self.quantity * self.price


def typical_sizes(params: Params) -> Params:
    """Return what counts as a large change in each field, even in one that is zero."""
    carrying = params.holding_cost + params.alpha * params.y_bar
    order = (2 * params.fixed_cost * params.demand_rate / carrying) ** 0.5
    p = params.filled()
    cycle = order / params.demand_rate
    sizes = {
        "mu": p.alpha,
        "sigma": (p.sigma**2 + p.alpha / 4) ** 0.5,
        "holding_cost": carrying,
        "stock": abs(p.stock) + order,
        "lead_time": p.lead_time + cycle,
        "demand_sd": p.demand_sd + order / cycle**0.5 / 4,
        "capacity": p.capacity + order,
        "reversion_rate": p.reversion_rate + p.alpha,
    }
    if params.has_service_level:
        sizes["service_level"] = p.service_level * (1 - p.service_level)
    added = dict.fromkeys([*TERMS, "truck_size"], order) | {
        "lead_time_sd": cycle / 4,
        "stockout_cost": carrying * cycle,
        "shelf_life": cycle,
        "truck_cost": p.fixed_cost,
        "contract_min": p.demand_rate / 2,
        "contract_max": p.demand_rate / 2,
    }
    known = fields_of(type(params))
    built_in = [name for name in params.given() if name in TERMS or known[name] == FIELDS.get(name)]
    sizes |= {name: getattr(p, name) + added[name] for name in built_in if name in added}
    return params.replace(**{name: sizes[name] for name in params.given() if name in sizes})


def typical_with_own_fields(params: Params) -> Params:
    """Take each field's stated size, else the usual one, else its own value, else 1."""
    params = jax.tree.map(jnp.asarray, params)  # a field may be 0 where the usual ones divide
    fields = fields_of(type(params))
    sizes = typical_sizes(params).given()
    for name, value in params.given().items():
        size = jnp.abs(sizes[name])
        size = jnp.where((size > 0) & (size < np.inf), size, jnp.where(value == 0, 1.0, abs(value)))
        sizes[name] = jnp.where(fields[name].typical is None, size, fields[name].typical or 0.0)
    return params.replace(**sizes)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Engine:
    """A numerical method for one kind of item.

    Its programs take an item as a *vector*: the values of `fields` in order, and then the
    model's own `Model.constants`.

    Attributes
    ----------
    key
        Tells its compiled programs from all others on disk, or is None if nothing can.
    fields, kind
        The fields that it takes, and the class of item that holds them.
    constraints
        Its domain.
    typical
        What counts as a large change in each field.
    prepare, units
        ``prepare(params, constants)`` gives θ, which is the item as the functions below take
        it, and ``units(params)`` says what units θ and the results are in.
    search
        ``search(θ, resolution)`` solves the equations. It is never differentiated.
    evaluate
        ``evaluate(θ, roots, stock)`` gives s, S and the cost at `stock`, differentiably.
    any_stock
        Whether the roots serve for any `stock`, and not only for the item's own.
    ceiling
        ``ceiling(θ)`` is the price from which it reports `NO_ORDER`. It is None if the engine
        does not follow this package's price and demand, so that nothing built on them applies.
    policy_cost
        ``policy_cost(θ, s, S, resolution)`` gives the cost of one (s, S) used at every price.
    diagnose
        ``diagnose(params, constants)`` says why `search` called a concrete item `INVALID`.
    ignores
        For each field that it leaves out, wholly or in part, a note on why.
    wider
        For each field that it takes at one value only, the engine that takes any.
    without_errors
        An engine that gives the same values sooner, since it does not measure their errors.
    searches_as
        An engine with the same `search`, whose compiled program this one then shares.
    minimises_cost
        Whether the policy minimises the cost. Only then does scaling each price in
        turn split the cost into ordering, holding, shortage and purchases.
    precision
        Relative error that remains even where `Evaluation.error_terms` vanish.
    tolerance
        How closely a search over its inputs can meet a target, as a share of the order.
    block
        Rows per `vmap` that keep the working arrays in a CPU core's cache. A large
        power of two is slow: the arrays then compete for the same cache lines.
    in_passes
        Whether one item's derivatives are taken a few directions at a time. That pays where each
        direction adds to the time of a solve and there are no blocks to do the bulk of the work.
    effort_alone, effort_in_blocks
        How hard XLA optimises the derivatives of one item, and both programs of a block. Where
        blocks do the bulk of the work, the first runs seldom, and the wait is to compile it.
    memory
        ``memory(resolution, derivatives)`` is about the most bytes that one item needs.
    difference_step
        The relative step for differences of its gradients: long enough to span their noise.
    """

    key: str | None
    fields: Mapping[str, Field]
    kind: type[Params] = Params
    constraints: tuple[Constraint, ...]
    typical: Callable[[Params], Params] = typical_sizes
    prepare: Callable[[Params, Float[Array, " constant"]], Any]
    units: Callable[[Params], Units] = lambda params: Units()
    search: Callable[[Any, int], Search]
    evaluate: Callable[[Any, Any, Scalar], Evaluation]
    any_stock: bool = True
    ceiling: Callable[[Any], Float[Numeric, ""]] | None = None
    policy_cost: Callable[[Any, Scalar, Scalar, int], Scalar] | None = None
    diagnose: Callable[[Params, Float[Numeric, " constant"]], str] | None = None
    ignores: Mapping[str, str] = dataclasses.field(default_factory=dict)
    wider: Mapping[str, "Engine"] = dataclasses.field(default_factory=dict)
    without_errors: "Engine | None" = None
    searches_as: "Engine | None" = None
    minimises_cost: bool = True
    precision: float
    tolerance: float = 1e-5
    block: int
    in_passes: bool = False
    effort_alone: Effort = Effort.LIGHT
    effort_in_blocks: Effort = Effort.LIGHT
    memory: Callable[[int, int], float] = lambda resolution, derivatives: 0.0
    difference_step: float = 1e-5

    def unpack(self, vector: Float[Numeric, " entry *row"]) -> Params:
        """Return the item in `vector`, whose first axis is that of the fields."""
        return assemble(self.kind, dict(zip(self.fields, vector[: len(self.fields)], strict=True)))

    def rows_per_block(self, resolution: int, derivatives: int) -> int:
        """Return how many rows to solve together on the device in use."""
        return blocks.rows_per_block(self.block, self.memory(resolution, derivatives))

    def __repr__(self) -> str:
        return f"Engine({self.key!r})"


class Model:
    """What is passed as ``model=``, in place of a name.

    Attributes
    ----------
    name, summary
        What results call it, and what it solves, in a sentence or two.
    exact
        Whether it is the buyer's problem itself, and no simplification or variant of it.
    """

    name: str
    summary: str
    exact: bool = False

    def engine_for(self, params: Params) -> Engine:
        """Return the engine for this kind of item, or raise `ValueError` if there is none."""
        raise NotImplementedError

    def constants(self, params: Params | None = None) -> Float[Numeric, " constant"]:
        """Return its own numbers, as that item's engine takes them. New values compile nothing."""
        return np.zeros(0)

    def ignores(self) -> Mapping[str, str]:
        """Return why it leaves out each field that it does, besides `Engine.ignores`."""
        return {}

    def deltas(self, by_constants: Float[Numeric, " constant"]) -> list[float]:
        """Return the part of a gradient in its `constants` that is in quoted prices."""
        return []

    def cautions(self, params: Params) -> list[str]:
        """Return warnings about one concrete item that it solves all the same."""
        return []


@dataclasses.dataclass(frozen=True, repr=False)
class NamedModel(Model):
    """A model that hands an item to the first of its `engines` that takes all its fields."""

    name: str
    summary: str
    engines: tuple[Engine, ...]
    exact: bool = False

    def engine_for(self, params: Params) -> Engine:
        """Return that engine, and refuse a field that would be ignored."""
        if (params.reversion_rate is None) != (params.long_run_price is None):
            raise ValueError(HALF_A_REVERSION)
        given = params.given().keys()
        engines = [
            x for x in self.engines if ("service_level" in x.fields) == params.has_service_level
        ]
        engine = next((x for x in engines if given <= x.fields.keys()), engines[-1])
        refuse_others(params, engine.fields, f"The {self.name!r} model")
        return engine

    def __repr__(self) -> str:
        return f"Model({self.name!r})"


def refuse_others(params: Params, taken: Mapping[str, Field], subject: str) -> None:
    """Raise `ValueError` if the item has a field besides those `taken`, and say what takes it."""
    extra = [name for name in params.given() if name not in taken]
    if extra:
        remedy = (
            "the 'optimal' model" if set(extra) <= {*NEUTRAL, "service_level"} else "a Calendar"
        )
        remedy = remedy if set(extra) <= ITEM_FIELDS.keys() else "a custom_model or a custom_plan"
        raise ValueError(
            f"{subject} would ignore {', '.join(extra)}. Use {remedy}, or leave "
            f"{'it' if len(extra) == 1 else 'them'} out."
        )
