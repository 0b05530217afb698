"""First and second derivatives of one item's policy and cost."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING

import jax
import numpy as np

from sensitivity._common import formatting
from sensitivity._common.cautions import cautions, near_a_jump
from sensitivity._common.constants import MARKET_FIELDS
from sensitivity._common.differences import difference, solved_after
from sensitivity._common.items import (
    by_name,
    elasticity,
    given_names,
    one_item,
    refuse_model_as_fields,
)
from spotinv_jax import Params, Solution, Status
from spotinv_jax._core.display import Displayed, Section
from spotinv_jax.extend import DEFAULT_RESOLUTION, Model, Problem, Results
from spotinv_jax.fields import OUTPUTS, check_output

if TYPE_CHECKING:
    import pandas as pd

Table = dict[str, dict[str, float]]


@dataclasses.dataclass(frozen=True, repr=False)
class Gradients(Displayed):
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
    notes
        Why some gradients are zero, and what to beware of, as sentences.
    deltas
        Under a `Calendar`, the cost's derivative in each price of its forward curve.
    """

    params: Params
    model: str
    wrt: tuple[str, ...]
    solution: Solution
    jacobian: Table
    elasticity: Table
    error: Table
    notes: tuple[str, ...] = ()
    deltas: tuple[float, ...] = ()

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

    def _sections(self) -> list[Section]:
        status = Status(self.solution.status)
        rows = [["value", *(self._value(output) for output in OUTPUTS)]]
        rows += [[f"d/d {name}", *(self._gradient(o, name) for o in OUTPUTS)] for name in self.wrt]
        rows += [
            [f"elasticity to {name}", *(self._elasticity(output, name) for output in OUTPUTS)]
            for name in self.wrt
        ]
        notes = [*[status.message] * (status is not Status.OK), *self.notes]
        if any(cell.startswith("~") for row in rows for cell in row):
            notes.append("~ marks a figure that is about as small as its estimated error.")
        return [Section(f"Gradients of the {self.model!r} model", (), ("", *OUTPUTS), rows, notes)]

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
    model: str | Model = "optimal",
    *,
    resolution: int = DEFAULT_RESOLUTION,
) -> Gradients:
    """Solve one item, and differentiate its policy and cost with respect to `wrt`.

    The derivatives are implicit: they come from the equations at the solution, and not from
    the solver's steps. The policy adapts to each change.

    Parameters
    ----------
    params
        One item, in concrete numbers.
    wrt
        The fields to differentiate by.
    model
        A model's name, a `custom_model` or a `Calendar`.
    resolution
        The size of the grids: larger is slower and more accurate.

    Returns
    -------
    Gradients

    Raises
    ------
    ValueError
        If the item is invalid, an array or traced, or leaves out a field of `wrt`.

    Examples
    --------
    >>> from spotinv_jax import PAPER_EXAMPLE
    >>> g = gradients(PAPER_EXAMPLE, model="paper")
    >>> print(f"{g.jacobian['S']['mu']:.2f}")
    -9.57
    """
    refuse_model_as_fields(wrt, "gradients")
    params, problem = one_item(params, model, resolution, "gradients")
    return named(params, problem, given_names(wrt, params), _differentiate(problem))


def named(params: Params, problem: Problem, names: tuple[str, ...], found: Results) -> Gradients:
    """Return the derivatives in the fields `names`, out of all that a solve has `found`."""
    columns, ignored = problem.columns(names), {**problem.engine.ignores, **problem.model.ignores()}
    notes = [f"The {name} gradients are 0: {ignored[name]}." for name in names if name in ignored]
    jacobian, values = found.jacobian[:, columns] + 0.0, problem.vectors()[columns]
    undefined = ~np.isfinite(jacobian) & np.isfinite(found.value)[:, None]
    notes += [
        f"Some {name} gradients are infinite or do not exist, as a square root's is at 0."
        for name, outputs in zip(names, undefined.T, strict=True)
        if outputs.any()
    ]
    errors = np.column_stack([found.value_error, found.jacobian_error[:, columns]])
    solve = params, problem.model, found
    return Gradients(
        params=params,
        model=problem.model.name,
        wrt=names,
        solution=found.solution,
        jacobian=by_name(jacobian, names),
        elasticity=by_name(elasticity(jacobian, values, found.value[:, None]), names),
        error=by_name(errors, ("value", *names)),
        notes=(*notes, *cautions(*solve), *near_a_jump(*solve)),
        deltas=tuple(problem.model.deltas(found.jacobian[-1, len(problem.engine.fields) :])),
    )


def _differentiate(problem: Problem) -> Results:
    return jax.tree.map(lambda array: np.asarray(array)[()], problem.solve(differentiate=True))


def hessian(
    params: Params,
    of: str = "cost",
    wrt: str | Iterable[str] = MARKET_FIELDS,
    model: str | Model = "optimal",
    *,
    resolution: int = DEFAULT_RESOLUTION,
) -> "pd.DataFrame":
    """Return the second derivatives of one output, labelled by field both ways.

    Read an entry as ``h["mu"]["sigma"]``, or the matrix as ``h.to_numpy()``. It is NaN
    if the output does not exist for this item.

    The entries are central differences of the exact gradients, so nothing more is compiled.
    `jax.hessian` of `solve` differentiates the solver twice instead.

    Parameters
    ----------
    params, wrt, model, resolution
        As in `gradients`.
    of
        ``"s"``, ``"S"``, ``"order_quantity"`` or ``"cost"``.

    Returns
    -------
    pandas.DataFrame

    Raises
    ------
    ValueError
        As `gradients` does, or if `of` is unknown.
    """
    import pandas as pd

    row = OUTPUTS.index(check_output(of))
    params, problem = one_item(params, model, resolution, "hessian")
    names, sizes = given_names(wrt, params), problem.typical()
    problem = problem.varying(names)

    def change(name: str) -> np.ndarray:
        def gradient_after(by: float) -> np.ndarray:
            return solved_after(problem, name, by).jacobian[row, problem.columns(names)]

        return difference(gradient_after, problem.engine.difference_step * getattr(sizes, name))

    matrix = np.reshape([change(name) for name in names], (len(names), len(names)))
    return pd.DataFrame((matrix + matrix.T) / 2, index=names, columns=names)
