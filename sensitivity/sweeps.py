"""Many solves at once: over a grid, or row by row."""

import contextlib
import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from sensitivity._common.constants import MARKET_FIELDS
from sensitivity._common.figures import counted
from sensitivity._common.items import by_name, elasticity, given_names, own_names
from sensitivity._common.progress import in_order, progress_bar, with_progress
from sensitivity.refinement import check_tolerance, reached, refined, shortfalls
from spotinv_jax import Params, Solution, Status
from spotinv_jax._core.display import Displayed, Section
from spotinv_jax.extend import (
    DEFAULT_RESOLUTION,
    DIRECTIONS_PER_PASS,
    Model,
    Numeric,
    Problem,
    Results,
    as_float64,
    check_memory,
    float64_params,
    pose,
    rows_first,
    solve_alone,
    solve_block,
    with_own_settings,
)
from spotinv_jax.fields import OUTPUTS

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


# Many solutions and their gradients, as arrays, a DataFrame or a Dataset.

_STATUS_NAMES = [status.name for status in Status]


def describe_counts(counts: dict[Status, int], noun: str = "point") -> str:
    """Return, say, "12 points: 10 OK, 2 NO_ORDER"."""
    parts = ", ".join(f"{count:,} {status.name}" for status, count in counts.items() if count)
    return f"{counted(sum(counts.values()), noun)}: {parts or 'none'}"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep(Displayed):
    """The fields of a `Solution` for many points, as NumPy arrays of one shape.

    Attributes
    ----------
    axes
        The values along each axis of a `sweep`, in order. Empty for a `batch`.
    jacobian
        Derivatives as ``jacobian[output][field]``, NaN where the output is.
    error
        Estimated absolute error of each output, as ``error[output]``.
    jacobian_error
        With a tolerance, that of each derivative, indexed like `jacobian`.
    """

    params: Params
    axes: dict[str, np.ndarray]
    model: str
    wrt: tuple[str, ...]
    s: np.ndarray
    S: np.ndarray
    order_quantity: np.ndarray
    cost: np.ndarray
    status: np.ndarray
    residual: np.ndarray
    steps: np.ndarray
    jacobian: dict[str, dict[str, np.ndarray]]
    error: dict[str, np.ndarray]
    jacobian_error: dict[str, dict[str, np.ndarray]] | None = None

    @classmethod
    def of(
        cls,
        params: Params,
        axes: dict[str, np.ndarray],
        model: str,
        wrt: tuple[str, ...],
        found: Results,
    ) -> "Sweep":
        """Name the arrays of `found`, without copying them."""
        return cls(
            params,
            axes,
            model,
            wrt,
            **{output: found.value[..., i] for i, output in enumerate(OUTPUTS)},
            status=found.status,
            residual=found.residual,
            steps=found.steps,
            jacobian=by_name(found.jacobian, wrt),
            error={output: found.value_error[..., i] for i, output in enumerate(OUTPUTS)},
            jacobian_error=None
            if found.jacobian_error is None
            else by_name(found.jacobian_error, wrt),
        )

    @property
    def ok(self) -> np.ndarray:
        """Where the status is `OK`."""
        return self.status == Status.OK

    @property
    def solution(self) -> Solution:
        """The values alone."""
        return Solution(self.s, self.S, self.cost, self.status, self.residual, self.steps)

    @property
    def counts(self) -> dict[Status, int]:
        """How many points have each status."""
        return {status: int(np.sum(self.status == status)) for status in Status}

    @functools.cached_property
    def elasticity(self) -> dict[str, dict[str, np.ndarray]]:
        """Elasticities, indexed like `jacobian`."""
        return {
            output: {
                name: elasticity(gradient, getattr(self.params, name), getattr(self, output))
                for name, gradient in gradients.items()
            }
            for output, gradients in self.jacobian.items()
        }

    def _results(self) -> dict[str, np.ndarray]:
        values = {name: getattr(self, name) for name in (*OUTPUTS, "status")}
        gradients = {
            f"d{output}_d{name}": self.jacobian[output][name]
            for output in OUTPUTS
            for name in self.wrt
        }
        return values | gradients

    def _varied(self) -> dict[str, np.ndarray]:
        names = self.axes or [name for name, x in self.params.given().items() if np.ndim(x)]
        return {name: np.broadcast_to(getattr(self.params, name), self.s.shape) for name in names}

    def to_pandas(self) -> "pd.DataFrame":
        """Return a row a point: the fields that vary, the results, then ``dS_dmu`` and so on.

        The status is given by name.
        """
        import pandas as pd

        columns = {
            name: np.ravel(array) for name, array in (self._varied() | self._results()).items()
        }
        columns["status"] = pd.Categorical.from_codes(columns["status"], _STATUS_NAMES)
        return pd.DataFrame(columns)

    def to_xarray(self) -> "xr.Dataset":
        """Return the columns of `to_pandas` on the grid, with the status as its number."""
        try:
            import xarray as xr
        except ImportError as error:
            raise ImportError("to_xarray needs xarray: run `pip install xarray`.") from error
        dims = list(self.axes) or [f"dim_{i}" for i in range(self.s.ndim)]
        variables, fields = (
            {name: (dims, array) for name, array in arrays.items()}
            for arrays in (self._results(), self._varied())
        )
        return xr.Dataset(variables, self.axes or fields, attrs={"model": self.model})

    def __repr__(self) -> str:
        counts = describe_counts(self.counts)
        return f"Sweep of the {self.model!r} model, shape {self.s.shape}, {counts}"

    def _sections(self) -> list[Section]:
        values = {name: getattr(self, name) for name in OUTPUTS}
        section = Section.of_columns(repr(self), self._varied() | values | {"status": self.status})
        rows = [
            [*row[:-1], _STATUS_NAMES[int(row[-1])] if row[-1].isdigit() else row[-1]]
            for row in section.rows
        ]
        return [dataclasses.replace(section, rows=rows)]


# Solving grids and tables of items, and gathering the chunks into arrays.

_USABLE_MEMORY = 0.8


def batch(
    params: Params,
    model: str | Model = "optimal",
    wrt: str | Iterable[str] = MARKET_FIELDS,
    *,
    resolution: int = DEFAULT_RESOLUTION,
    tolerance: float | None = None,
    progress: bool = True,
) -> Sweep:
    """Solve and differentiate row by row. The fields broadcast, as in NumPy.

    The work is spread over every core and device. A point that is invalid or has no
    solution keeps its place, with its status and NaN.

    Parameters
    ----------
    params
        The items, as fields that are arrays.
    model, resolution
        As in `solve`.
    wrt
        The fields to differentiate with respect to; ``()`` skips the gradients.
    tolerance
        As in `gradients`. Each point is refined alone, and a warning says what fell short.
    progress
        Whether long work shows a progress bar, on a terminal or in a notebook.

    Returns
    -------
    Sweep

    Raises
    ------
    ValueError
        At once, if there are more than 1e9 points or the result would not fit in memory.
    """
    return collect(params, {}, model, wrt, resolution, progress, tolerance)


def sweep(
    params: Params,
    model: str | Model = "optimal",
    wrt: str | Iterable[str] = MARKET_FIELDS,
    *,
    resolution: int = DEFAULT_RESOLUTION,
    tolerance: float | None = None,
    progress: bool = True,
    **axes: Numeric,
) -> Sweep:
    """Solve and differentiate on the full grid of `axes`, in the order given.

    Parameters
    ----------
    params
        One item.
    model, wrt, resolution, tolerance, progress
        As in `batch`.
    **axes
        For each field to vary, a list of its values.

    Returns
    -------
    Sweep

    Raises
    ------
    ValueError
        If there is no axis, an axis is no flat list, or the grid is too large.

    Examples
    --------
    >>> from spotinv_jax import PAPER_EXAMPLE
    >>> sweep(PAPER_EXAMPLE, "paper", mu=[0.01, 0.015, 0.02], y_bar=[3, 4]).S.shape
    (3, 2)
    """
    axes = {
        name: np.array(as_float64(name, axes[name]), ndmin=1) for name in own_names(axes, params)
    }
    return collect(on_grid(params, axes), axes, model, wrt, resolution, progress, tolerance)


def on_grid(params: Params, axes: Mapping[str, np.ndarray]) -> Params:
    """Return `params` with each axis along a dimension of its own."""
    params = float64_params(params, **dict.fromkeys(axes, 0.0))
    if not axes:
        raise ValueError("A sweep needs at least one axis, such as mu=[0.01, 0.02].")
    for name, value in params.given().items():
        if name in axes and (axes[name].ndim != 1 or axes[name].size == 0):
            raise ValueError(f"The {name} axis must be a flat list of one or more values.")
        if name not in axes and value.ndim:
            raise ValueError(f"{name} is an array but not an axis. Make it one, or use batch.")
    check_size([axis.size for axis in axes.values()])
    return params.replace(**dict(zip(axes, np.ix_(*axes.values()), strict=True)))


def collect(
    params: Params,
    axes: dict[str, np.ndarray],
    model: str | Model,
    wrt: str | Iterable[str],
    resolution: int,
    progress: bool,
    tolerance: float | None,
) -> Sweep:
    """Gather every chunk's results into arrays of the grid's shape."""
    problem = pose(params, model, resolution)
    params = float64_params(params)
    names = given_names(wrt, params)
    shape = problem.shape
    if problem.traced:
        raise ValueError("Sweeps need concrete numbers. Under a transform, use vmap of solve.")
    check_size(shape)
    size = math.prod(shape)
    count = len(OUTPUTS)
    _check_memory(size, floats_per_point=count * (2 + len(names)) + 2)

    found = Results(
        value=rows_first(np.empty((count, size))),
        value_error=rows_first(np.empty((count, size))),
        jacobian=rows_first(np.empty((count, len(names), size))),
        jacobian_error=None if tolerance is None else np.empty((size, count, len(names))),
        status=np.empty(size, np.int32),
        residual=np.empty(size),
        steps=np.empty(size, np.int32),
    )
    for rows, chunk in solve_chunks(problem, names, progress, tolerance):
        parts = jax.tree.leaves(chunk._replace(trigger=None, implied=None))
        for whole, part in zip(jax.tree.leaves(found), parts, strict=True):
            whole[rows] = part
    found = jax.tree.map(lambda array: array.reshape(shape + array.shape[1:]), found)
    return Sweep.of(params, axes, problem.model.name, names, found)


def _memory() -> float:
    """Return the bytes of memory in this machine or container, where that can be told."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def _check_memory(points: int, floats_per_point: int) -> None:
    needed = 8 * points * floats_per_point
    present = _memory()
    if needed > _USABLE_MEMORY * present:
        raise ValueError(
            f"The results for {points:,} points need {needed / 2**30:,.1f} GiB, and this "
            f"machine has {present / 2**30:,.1f} GiB. Use fewer points or gradients, or "
            "stream them to a file with `spotinv sweep --output`."
        )


# Running any number of points through an engine's compiled programs, a chunk at a time.
#
# A chunk is one block of rows for each device. Its size is fixed, so working memory does not grow
# with a sweep, and a new length does not compile again.

MAX_POINTS = 10**9


def check_size(shape: Sequence[int]) -> None:
    """Refuse a grid with more than `MAX_POINTS` points."""
    if math.prod(shape) > MAX_POINTS:
        sides = " x ".join(f"{side:,}" for side in shape)
        raise ValueError(
            f"The grid has {math.prod(shape):,} points ({sides}), and the limit is "
            f"{MAX_POINTS:,}. Use fewer values on each axis."
        )


def rows_of(params: Params, rows: slice) -> Float[np.ndarray, "field point"]:
    """Return some points of the flattened grid."""
    fields = [np.asarray(field) for field in jax.tree.leaves(params)]
    shape = np.broadcast_shapes(*(field.shape for field in fields))
    table = np.empty((len(fields), len(range(math.prod(shape))[rows])))
    for values, field in zip(table, fields, strict=True):
        if field.shape == shape and field.flags.c_contiguous:
            values[:] = field.ravel()[rows]
        else:
            values[:] = np.broadcast_to(field, shape).flat[rows] if field.ndim else field
    return table


def solve_chunks(
    problem: Problem, wrt: Sequence[str], progress: bool, tolerance: float | None = None
) -> Iterator[tuple[slice, Results]]:
    """Yield, in order, each chunk's place in the flattened grid and its results."""
    if tolerance is not None:
        yield from _refine_points(problem, wrt, progress, tolerance)
        return
    size = math.prod(problem.shape)
    engine = problem.engine
    resolution = problem.resolution
    check_memory(engine, resolution, len(wrt))
    mesh = Mesh(np.array(jax.devices()), ("points",)) if jax.device_count() > 1 else None
    chunk = jax.device_count() * engine.rows_per_block(resolution, DIRECTIONS_PER_PASS)
    directions = problem.directions(wrt)

    @with_own_settings  # settings belong to the thread
    def solve(start: int) -> tuple[slice, Results]:
        rows = slice(start, min(start + chunk, size))
        vectors = rows_of(problem.params, rows)
        count = rows.stop - start
        if problem.constants.size:
            vectors = np.vstack([vectors, np.outer(problem.constants, np.ones(count))])
        if count < chunk:
            vectors = np.pad(vectors, ((0, 0), (0, chunk - count)), mode="edge")
        with jax.enable_x64(True), jax.set_mesh(None):
            if chunk == 1:
                found = solve_alone(vectors[:, 0], directions, engine, resolution)
                found = jax.tree.map(lambda array: array[None], found)
            else:
                found = solve_block(vectors, directions, engine, resolution, mesh)
        found = found._replace(jacobian_error=None, details=None, order=None)
        return rows, jax.tree.map(lambda array: array[:count], found)

    with progress_bar(size, "points", progress and jax.process_index() == 0) as bar:
        for rows, found in in_order(solve, range(0, size, chunk)):
            yield rows, found
            bar.update(rows.stop - rows.start)


def _refine_points(
    problem: Problem, wrt: Sequence[str], progress: bool, tolerance: float
) -> Iterator[tuple[slice, Results]]:
    """Yield each point as a chunk of its own, and then warn of any that fell short."""
    check_tolerance(tolerance)
    check_memory(problem.engine, problem.resolution, len(wrt))
    size = math.prod(problem.shape)

    def solve(place: int) -> tuple[Results, np.ndarray]:
        fields = rows_of(problem.params, slice(place, place + 1))[:, 0]
        point = problem.replace(**dict(zip(problem.engine.fields, fields, strict=True)))
        found = refined(point, wrt, tolerance)._replace(details=None, order=None)
        return jax.tree.map(lambda x: np.array([x]), found), reached(point, wrt, found)

    worst = np.zeros((len(OUTPUTS), 1 + len(wrt)))
    count = 0
    for place, (found, shares) in enumerate(with_progress(solve, range(size), "points", progress)):
        worst = np.maximum(worst, shares)
        count += shares.max() > tolerance
        yield slice(place, place + 1), found
    if count:
        warnings.warn(
            f"{count:,} of {counted(size, 'point')} fell short of the tolerance of {tolerance:g}. "
            f"At worst, these figures reached: {shortfalls(worst, wrt, tolerance)}.",
            stacklevel=5,
        )
