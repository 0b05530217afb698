"""The steps around an engine that all engines share: one solve, with derivatives and errors."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spotinv_jax._core.compiling import compiled
from spotinv_jax._core.domain import make_safe
from spotinv_jax.fields import OUTPUTS
from spotinv_jax.model import Engine, Search, Values
from spotinv_jax.params import Numeric
from spotinv_jax.solution import Solution, Status


class Results(NamedTuple):
    """Results by [output], and their derivatives by [output, direction].

    Whatever does not exist, such as s above the ceiling, is NaN in every array. `details` and
    `trigger` are those of `Evaluation` and `Search`.
    """

    value: Numeric
    value_error: Numeric
    jacobian: Numeric
    jacobian_error: Numeric
    status: Numeric
    residual: Numeric
    steps: Numeric
    details: Any = None
    trigger: Any = None

    @property
    def solution(self) -> Solution:
        """The values alone."""
        s, S, _, cost = (self.value[..., i][()] for i in range(len(OUTPUTS)))
        return Solution(s, S, cost, self.status, self.residual, self.steps)


def search_row(vector: Array, engine: Engine, resolution: int) -> Search:
    """Solve one item's equations. No derivative passes through this."""
    vector = lax.stop_gradient(vector)
    params, valid = make_safe(engine.unpack(vector), engine.constraints)
    found = engine.search(engine.prepare(params, vector[len(engine.fields) :]), resolution)
    found = found._replace(status=jnp.where(valid, found.status, Status.INVALID))
    # A lowered program does not say which results are weakly typed, so `solve_one` needs none to
    # be.
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), found)


def finish_row(
    vector: Array, search: Search, engine: Engine, stock: Array | None = None
) -> tuple[Solution, Values, Any]:
    """Return one item's solution, and its `Evaluation.error_terms` and `Evaluation.details`.

    The cost is valued at `stock`, or at the item's own stock if that is None.
    """
    params, valid = make_safe(engine.unpack(vector), engine.constraints)
    inputs, (roots, status, steps, _) = (params, vector[len(engine.fields) :]), search

    # A failed row is cut off at its inputs as well as its outputs. Otherwise reverse
    # mode would multiply its zero cotangents by NaN, and pass that to shared inputs.
    answered = (status == Status.OK) | (status == Status.NO_ORDER)
    inputs, stock = jax.tree.map(
        lambda x: jnp.where(answered, x, lax.stop_gradient(x)),
        (inputs, params.stock if stock is None else stock),
    )
    units = engine.units(inputs[0])
    found = engine.evaluate(engine.prepare(*inputs), roots, stock / units.quantity)
    if found.status is not None:
        status = jnp.where(answered, found.status, status)
        answered &= status != Status.NOT_CONVERGED
    finite = jnp.isfinite(sum(found.values))
    status = jnp.where(answered & ~finite, Status.NOT_CONVERGED, status).astype(jnp.int32)

    def in_user_units(values: Values) -> Values:
        return Values(
            s=jnp.where(status == Status.OK, values.s * units.quantity, jnp.nan),
            S=jnp.where(status == Status.OK, values.S * units.quantity, jnp.nan),
            cost=jnp.where(answered & finite, values.cost * units.money, jnp.nan),
        )

    solution = Solution(
        *in_user_units(found.values),
        status=status,
        residual=jnp.where(valid, lax.stop_gradient(found.residual), jnp.nan),
        steps=jnp.where(valid, steps, 0),
    )
    details = jax.tree.map(lambda x: jnp.where(answered & finite, x, jnp.nan), found.details)
    return solution, in_user_units(found.error_terms), details


def solve_with_derivatives(
    vector: Array, directions: Numeric, engine: Engine, resolution: int
) -> Results:
    """Solve one item once, and push each direction through the solution.

    For many items at once, give `vector` a last axis of rows; every result then has one
    too. With the rows innermost, the arithmetic is vectorised over them.
    """
    search = functools.partial(search_row, engine=engine, resolution=resolution)
    found = (jax.vmap(search, in_axes=-1) if vector.ndim > 1 else search)(vector)
    return differentiate(vector, found, directions, engine)


def differentiate(vector: Array, search: Search, directions: Numeric, engine: Engine) -> Results:
    """Do the part of `solve_with_derivatives` that follows the search."""

    def of_row(
        vector: Array, search: Search
    ) -> tuple[tuple[Array, list[Array]], tuple[Solution, Any]]:
        solution, terms, details = finish_row(vector, search, engine)
        value = jnp.stack([getattr(solution, name) for name in OUTPUTS])
        return (value, [terms.s, terms.S, terms.S - terms.s, terms.cost]), (solution, details)

    if vector.ndim > 1:
        of_row, directions = jax.vmap(of_row, in_axes=(-1, 0), out_axes=-1), directions[..., None]

    def outputs(vector: Array) -> tuple:
        return of_row(vector, search)

    if len(directions):
        (value, terms), (jacobian, d_terms), (solution, details) = jax.vmap(
            lambda d: jax.jvp(
                outputs, (vector,), (jnp.broadcast_to(d, vector.shape),), has_aux=True
            ),
            out_axes=(None, 1, None),
        )(directions)
    else:  # tracing derivatives takes seconds, even if there are none
        (value, terms), (solution, details) = outputs(vector)
        jacobian, d_terms = jax.tree.map(lambda x: x[:, None][:, :0], (value, terms))

    def total(terms: list[Array]) -> Array:
        return jnp.stack([jnp.sum(jnp.abs(term), axis=0) for term in terms])

    # Levels are judged against the order quantity.
    error = total(terms) + engine.precision * jnp.abs(jnp.stack(3 * [value[2]] + [value[3]]))
    typical = jnp.stack(jax.tree.leaves(engine.typical(engine.unpack(vector))))
    reach = jnp.sum(jnp.abs(directions[:, : len(typical)]) / typical, axis=1)
    jacobian_error = total(d_terms) + error[:, None] * reach
    jacobian = jnp.where(jnp.isnan(value)[:, None], jnp.nan, jacobian)
    facts = solution.status, solution.residual, solution.steps, details, search.trigger
    return Results(value, error, jacobian, jacobian_error, *facts)


_search = compiled(static_argnums=(1, 2))(search_row)
_differentiate = compiled(static_argnums=(3,), barriers=True)(differentiate)
_differentiate_alone = compiled(static_argnums=(3,), level=0, barriers=True)(differentiate)


def solve_one(vector: Numeric, directions: Numeric, engine: Engine, resolution: int) -> Results:
    """Like `solve_with_derivatives` for one concrete item, in two programs.

    All counts of directions share the first, and it compiles while the second is traced.
    """
    # Where batches have programs of their own, this one runs seldom, and the wait is to compile it.
    finish = _differentiate_alone if engine.block > 1 else _differentiate
    search = _search(
        vector,
        engine,
        resolution,
        meanwhile=lambda types: finish.prepare(vector, types, directions, engine),
    )
    return finish(vector, search, directions, engine)
