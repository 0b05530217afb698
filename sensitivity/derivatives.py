"""First and second derivatives of one item's policy and cost."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from sensitivity import formatting
from sensitivity.items import MARKET_FIELDS, by_name, elasticity, given_names, one_item
from spotinv_jax.derivatives import Derivatives, typical_sizes
from spotinv_jax.domain import suggest, violation
from spotinv_jax.fields import ALL_FIELDS
from spotinv_jax.model import Model
from spotinv_jax.models import DEFAULT_RESOLUTION, check_resolution, get_model
from spotinv_jax.params import Params, from_vector, to_vector
from spotinv_jax.precision import in_float64
from spotinv_jax.solution import OUTPUTS, Solution, Status
from spotinv_jax.solver import solve_items

if TYPE_CHECKING:
    import pandas as pd

Table = dict[str, dict[str, float]]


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
        rows += [[f"d/d {name}", *(self._gradient(o, name) for o in OUTPUTS)] for name in self.wrt]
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

    def _gradient(self, output: str, name: str) -> str:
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
    params, filled, engine = one_item(params, model, "gradients")
    names, item = given_names(wrt, params), to_vector(filled)
    found, columns = _differentiate(item, engine, resolution), [*map(ALL_FIELDS.index, names)]
    jacobian = found.jacobian[:, columns] + 0.0
    errors = np.column_stack([found.value_error, found.jacobian_error[:, columns]])
    return Gradients(
        params=params,
        model=model,
        wrt=names,
        solution=found.solution,
        jacobian=by_name(jacobian, names),
        elasticity=by_name(elasticity(jacobian, item[columns], found.value[:, None]), names),
        error=by_name(errors, ("value", *names)),
    )


def _differentiate(item: np.ndarray, engine: Model, resolution: int) -> Derivatives:
    found = in_float64(solve_items)(item, engine, check_resolution(resolution), True)
    return Derivatives(*(np.asarray(array)[()] for array in found))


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

    The entries are central differences of the exact gradients, so nothing more is compiled.
    `jax.hessian` of `solve` differentiates the solver twice instead.
    """
    import pandas as pd

    if of not in OUTPUTS:
        raise ValueError(f"Unknown output {of!r}. {suggest(of, OUTPUTS)}")
    params, filled, engine = one_item(params, model, "hessian")
    names, item = given_names(wrt, params), to_vector(filled)
    columns, sizes = [*map(ALL_FIELDS.index, names)], to_vector(typical_sizes(filled))

    def gradient_at(point: np.ndarray) -> np.ndarray:
        if violation(from_vector(point), engine.rules):
            return np.full(len(columns), np.nan)
        return _differentiate(point, engine, resolution).jacobian[OUTPUTS.index(of), columns]

    def change(column: int) -> np.ndarray:
        length = engine.difference_step * sizes[column]
        step = length * np.eye(item.size)[column]
        up, down = gradient_at(item + step), gradient_at(item - step)
        if np.isnan(up).any() == np.isnan(down).any():
            return (up - down) / (2 * length)
        # At the edge of the domain, or of the ceiling, use two steps to one side.
        sign, near = (-1, down) if np.isnan(up).any() else (1, up)
        far = gradient_at(item + 2 * sign * step)
        return sign * (4 * near - 3 * gradient_at(item) - far) / (2 * length)

    matrix = np.reshape([change(column) for column in columns], (len(names), len(names)))
    return pd.DataFrame((matrix + matrix.T) / 2, index=names, columns=names)
