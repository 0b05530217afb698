"""Derivatives of one item's policy and cost, and their check against differences."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Float

from sensitivity._common.cautions import WITHOUT_DRIFT, cautions, near_a_jump
from sensitivity._common.constants import MARKET_FIELDS
from sensitivity._common.figures import number
from sensitivity._common.items import (
    by_name,
    elasticity,
    given_names,
    one_item,
    refuse_model_as_fields,
)
from sensitivity._common.progress import progress_bar
from sensitivity.refinement import check_tolerance, reached, refined, shortfalls
from spotinv_jax import Params, Solution, Status
from spotinv_jax._core.display import Displayed, Section
from spotinv_jax.extend import DEFAULT_RESOLUTION, Model, Problem, Results, solve_vectors
from spotinv_jax.fields import OUTPUTS, check_output

if TYPE_CHECKING:
    import pandas as pd


# First and second derivatives of one item's policy and cost.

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
        notes = [*self.notes] if status is Status.OK else [status.message, *self.notes]
        if any(cell.startswith("~") for row in rows for cell in row):
            notes.append("~ marks a figure that is about as small as its estimated error.")
        return [Section(f"Gradients of the {self.model!r} model", (), ("", *OUTPUTS), rows, notes)]

    def _value(self, output: str) -> str:
        return number(getattr(self.solution, output), self.error[output]["value"])

    def _gradient(self, output: str, name: str) -> str:
        return number(self.jacobian[output][name], self.error[output][name], 4)

    def _elasticity(self, output: str, name: str) -> str:
        field = getattr(self.params, name)
        value = getattr(self.solution, output)
        error = abs(elasticity(self.error[output][name], field, value))
        return number(self.elasticity[output][name], error, 3)


def gradients(
    params: Params,
    wrt: str | Iterable[str] = MARKET_FIELDS,
    model: str | Model = "optimal",
    *,
    resolution: int = DEFAULT_RESOLUTION,
    tolerance: float | None = None,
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
    tolerance
        Refine the grids until each figure's estimated error is within this share of it, or for a
        gradient near zero, of an elasticity of 0.01. A note lists the figures that fall short.
        Where a gradient ripples with the grid, it is then a difference of fine solves.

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
    names = given_names(wrt, params)
    if tolerance is not None:
        check_tolerance(tolerance)
    found = _differentiate(problem)
    if tolerance is None:
        return named(params, problem, names, found)

    with progress_bar(None, "solves", True) as bar:
        fine = refined(problem, names, tolerance, bar.update)
    # The first solve has the derivatives in every other number, such as a curve's deltas.
    slopes = np.array([found.jacobian, found.jacobian_error])
    slopes[..., problem.columns(names)] = fine.jacobian, fine.jacobian_error
    result = named(
        params, problem, names, fine._replace(jacobian=slopes[0], jacobian_error=slopes[1])
    )
    short = shortfalls(reached(problem, names, fine), names, tolerance)
    if not short:
        return result
    note = f"These figures fell short of the tolerance of {tolerance:g}, and reached: {short}."
    return dataclasses.replace(result, notes=(note, *result.notes))


def named(params: Params, problem: Problem, names: tuple[str, ...], found: Results) -> Gradients:
    """Return the derivatives in the fields `names`, out of all that a solve has `found`."""
    columns = problem.columns(names)
    ignored = {**problem.engine.ignores, **problem.model.ignores()}
    notes = [f"The {name} gradients are 0: {ignored[name]}." for name in names if name in ignored]
    jacobian = found.jacobian[:, columns] + 0.0
    values = problem.vectors()[columns]
    if found.implied and found.implied.without_drift:
        notes.append(WITHOUT_DRIFT)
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
    names = given_names(wrt, params)
    sizes = problem.typical()
    problem = problem.varying(names)

    def change(name: str) -> np.ndarray:
        def gradient_after(by: float) -> np.ndarray:
            return solved_after(problem, name, by).jacobian[row, problem.columns(names)]

        return difference(gradient_after, problem.engine.difference_step * getattr(sizes, name))

    matrix = np.reshape([change(name) for name in names], (len(names), len(names)))
    return pd.DataFrame((matrix + matrix.T) / 2, index=names, columns=names)


# Finite differences in one field, up to the edges of its range.


def solved_after(problem: Problem, name: str, change: float) -> Results:
    """Solve one item after a `change` in one field, with the program of `gradients`."""
    moved = problem.replace(**{name: getattr(problem.params, name) + change})
    found = solve_vectors(moved.vectors(), moved.engine, moved.resolution, True)
    return jax.tree.map(np.asarray, found)


def difference(
    after: Callable[[float], Float[np.ndarray, " output"]], length: float
) -> Float[np.ndarray, " output"]:
    """Return the slopes of ``after(change)`` at no change, by central differences.

    Where one side is NaN, as beyond the domain or the ceiling, two steps to the other are used.
    """
    up = after(length)
    down = after(-length)
    slope = (up - down) / (2 * length)
    for near, far_side, step in ((up, down, length), (down, up, -length)):
        only = np.isnan(far_side) & ~np.isnan(near)
        if only.any():
            one_sided = (4 * near - 3 * after(0.0) - after(2 * step)) / (2 * step)
            slope = np.where(only, one_sided, slope)
    return slope


# `check_gradients`: each derivative beside a central difference.

# The differences are taken at these shares of the engine's own step.
_STEPS = 1, 1 / 2, 1 / 4
# Two differences may agree by chance, so their gap counts this many times.
_SAFETY = 3.0
COLUMNS = "output", "parameter", "derivative", "difference", "error", "agrees"


def check_gradients(
    params: Params,
    wrt: str | Iterable[str] | None = None,
    model: str | Model = "optimal",
    *,
    resolution: int = DEFAULT_RESOLUTION,
) -> "pd.DataFrame":
    """Compare each derivative with a central difference of fresh solves.

    Use it on a model of your own, where a `stop_gradient`, a rounding or a jump would give a wrong
    derivative with no other sign. It takes six solves for each field.

    Parameters
    ----------
    params, model, resolution
        As in `gradients`.
    wrt
        The fields to check. By default, all that the item gives.

    Returns
    -------
    pandas.DataFrame
        A row for each ``output`` and ``parameter``, with the ``derivative``, the ``difference``,
        the ``error`` that the two may have together, and whether they agree within it
        (``agrees``). A plan has the output ``"order_now"`` too. At the edge of a field's range the
        difference is one-sided. An output that does not exist is NaN in both, and so agrees.

    Raises
    ------
    ValueError
        As `gradients` does.

    Examples
    --------
    >>> from spotinv_jax import PAPER_EXAMPLE
    >>> print(check_gradients(PAPER_EXAMPLE, model="sulem")["agrees"].all())
    True
    """
    import pandas as pd

    refuse_model_as_fields(wrt, "check_gradients")
    params, problem = one_item(params, model, resolution, "check_gradients")
    names = given_names(params.given() if wrt is None else wrt, params)
    problem = problem.varying(names)
    found = problem.solve(differentiate=True).with_order()
    outputs = (*OUTPUTS, "order_now")[: len(found.value)]
    rows: list[tuple] = []
    for name, column in zip(names, problem.columns(names), strict=True):
        derivative = found.jacobian[:, column]
        slope, noise = _difference(problem, name, found)
        error = found.jacobian_error[:, column] + noise
        agrees = (abs(derivative - slope) <= error) | np.isnan(found.value)
        rows += zip(
            outputs, [name] * len(outputs), derivative + 0.0, slope, error, agrees, strict=True
        )
    rows.sort(key=lambda row: outputs.index(row[0]))
    return pd.DataFrame(rows, columns=COLUMNS).astype({"agrees": bool})


def _difference(
    problem: Problem, name: str, here: Results
) -> tuple[Float[np.ndarray, " output"], Float[np.ndarray, " output"]]:
    """Return the difference at whichever step best agrees with the next shorter, and its error.

    A long step may span a jump of the policy, and a short one magnifies the noise of the grids.
    """
    length = problem.engine.difference_step * float(getattr(problem.typical(), name))

    @functools.cache
    def values(change: float) -> Float[np.ndarray, " output"]:
        return solved_after(problem, name, change).with_order().value if change else here.value

    slopes = np.array([difference(values, share * length) for share in _STEPS])
    gaps = np.abs(np.diff(slopes, axis=0))
    best = np.nan_to_num(gaps, nan=np.inf).argmin(axis=0)
    output = np.arange(slopes.shape[1])
    rounding = 100 * np.finfo(float).eps * np.abs(here.value) / length
    return slopes[best + 1, output], _SAFETY * gaps[best, output] + rounding
