"""First and second derivatives of one item's policy and cost."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sensitivity import formatting
from sensitivity.cache import stored
from sensitivity.slopes import (
    MARKET_FIELDS,
    OUTPUTS,
    Slopes,
    by_name,
    directions_of,
    elasticity,
    from_vector,
    one_item,
    solve_with_slopes,
    to_vector,
)
from spotinv_jax.compiling import compiled
from spotinv_jax.domain import field_names, suggest
from spotinv_jax.model import Model
from spotinv_jax.models import DEFAULT_RESOLUTION, check_resolution, get_model
from spotinv_jax.params import FIELDS, Params
from spotinv_jax.precision import in_float64
from spotinv_jax.solution import Solution, Status
from spotinv_jax.solver import solve_row

if TYPE_CHECKING:
    import pandas as pd

Table = dict[str, dict[str, float]]

_solve_with_slopes = in_float64(stored(solve_with_slopes))


@dataclasses.dataclass(frozen=True)
class Gradients:
    """A solution and its derivatives, each indexed as ``[output][field]``.

    The outputs are ``"s"``, ``"S"``, ``"order_quantity"`` and ``"cost"``. Entries are NaN
    where the output does not exist: see ``solution.status``.

    Attributes
    ----------
    jacobian
        Total derivatives: the policy adapts to the change.
    elasticity
        Percent change in the output for 1% more of the field. NaN if the output is 0.
    error
        Estimated absolute error of each derivative. ``error[output]["value"]`` is that
        of the output itself.
    """

    params: Params
    model: str
    wrt: tuple[str, ...]
    solution: Solution
    jacobian: Table
    elasticity: Table
    error: Table

    def to_pandas(self) -> "pd.DataFrame":
        """Return a row for each output and field."""
        import pandas as pd

        columns = {"derivative": self.jacobian, "elasticity": self.elasticity, "error": self.error}
        return pd.DataFrame(
            {"output": output, "parameter": name, "value": getattr(self.solution, output)}
            | {column: table[output][name] for column, table in columns.items()}
            for output in OUTPUTS
            for name in self.wrt
        )

    def __str__(self) -> str:
        status = Status(self.solution.status)
        rows = [["", *OUTPUTS], ["value", *(self._value(output) for output in OUTPUTS)]]
        rows += [[f"d/d {name}", *(self._slope(o, name) for o in OUTPUTS)] for name in self.wrt]
        rows += [
            [f"elasticity to {name}", *(self._elasticity(output, name) for output in OUTPUTS)]
            for name in self.wrt
        ]
        notes = [] if status is Status.OK else [status.message]
        notes += [
            f"The {name} gradients are 0: {reason}."
            for name, reason in get_model(self.model).ignores.items()
            if name in self.wrt
        ]
        if any(cell.startswith("~") for row in rows for cell in row):
            notes.append("~ marks a figure that is about as small as its estimated error.")
        title = f"Gradients of the {self.model!r} model"
        return "\n".join([title, formatting.table(rows), *map(formatting.paragraph, notes)])

    def _value(self, output: str) -> str:
        return formatting.number(getattr(self.solution, output), self.error[output]["value"])

    def _slope(self, output: str, name: str) -> str:
        return formatting.number(self.jacobian[output][name], self.error[output][name], 4)

    def _elasticity(self, output: str, name: str) -> str:
        field, value = getattr(self.params, name), getattr(self.solution, output)
        error = abs(elasticity(self.error[output][name], field, value))
        return formatting.number(self.elasticity[output][name], error, 3)


def gradients(
    params: Params,
    wrt: str | Iterable[str] = MARKET_FIELDS,
    model: str = "optimal",
    *,
    resolution: int = DEFAULT_RESOLUTION,
) -> Gradients:
    """Solve one item, and differentiate its policy and cost with respect to `wrt`.

    Examples
    --------
    >>> from spotinv_jax import PAPER_EXAMPLE
    >>> g = gradients(PAPER_EXAMPLE, model="paper")
    >>> print(f"{g.jacobian['S']['mu']:.2f}")
    -9.57
    """
    chosen, names = get_model(model), field_names(wrt)
    params = one_item(params, chosen, "gradients")
    # Padding to one of two sizes lets every choice of fields share two compilations.
    size = len(MARKET_FIELDS) if len(names) <= len(MARKET_FIELDS) else len(FIELDS)
    directions = np.pad(directions_of(names), ((0, size - len(names)), (0, 0)))
    arrays = _solve_with_slopes(to_vector(params), directions, chosen, check_resolution(resolution))
    found = Slopes(*(np.asarray(array)[()] for array in arrays))

    fields = directions @ to_vector(params)
    errors = np.column_stack([found.value_error, found.jacobian_error])
    return Gradients(
        params=params,
        model=model,
        wrt=names,
        solution=found.solution,
        jacobian=by_name(found.jacobian + 0.0, names),
        elasticity=by_name(elasticity(found.jacobian, fields, found.value[:, None]), names),
        error=by_name(errors, ("value", *names)),
    )


def hessian(
    params: Params,
    of: str = "cost",
    wrt: str | Iterable[str] = MARKET_FIELDS,
    model: str = "optimal",
    *,
    resolution: int = DEFAULT_RESOLUTION,
) -> "pd.DataFrame":
    """Return the second derivatives of one output, labelled by field both ways.

    Read an entry as ``h["mu"]["sigma"]``, or the matrix as ``h.to_numpy()``. It is NaN
    if the output does not exist for this item.
    """
    import pandas as pd

    if of not in OUTPUTS:
        raise ValueError(f"Unknown output {of!r}. {suggest(of, OUTPUTS)}")
    chosen, names = get_model(model), field_names(wrt)
    item = to_vector(one_item(params, chosen, "hessian"))
    matrices = _hessians(item, directions_of(names), chosen, check_resolution(resolution))
    return pd.DataFrame(np.asarray(matrices)[OUTPUTS.index(of)], index=names, columns=names)


@in_float64
@compiled(static_argnums=(2, 3))
def _hessians(item: Array, directions: Array, model: Model, resolution: int) -> Array:
    def outputs(step: Array) -> tuple[Array, Array]:
        solution, _ = solve_row(from_vector(item + step @ directions), model, resolution)
        value = jnp.stack([getattr(solution, name) for name in OUTPUTS])
        return value, value

    second = jax.jacfwd(jax.jacfwd(outputs, has_aux=True), has_aux=True)
    matrices, value = second(jnp.zeros(len(directions)))
    return jnp.where(jnp.isnan(value)[:, None, None], jnp.nan, matrices)
