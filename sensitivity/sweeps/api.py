"""Solving grids and tables of items, and gathering the chunks into arrays."""

import contextlib
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import jax
import numpy as np

from sensitivity._common.constants import MARKET_FIELDS
from sensitivity._common.items import given_names, own_names
from sensitivity.sweeps.chunks import check_size, solve_chunks
from sensitivity.sweeps.result import Sweep
from spotinv_jax import Params
from spotinv_jax.extend import (
    DEFAULT_RESOLUTION,
    Model,
    Numeric,
    Results,
    as_float64,
    float64_params,
    pose,
    rows_first,
)
from spotinv_jax.fields import OUTPUTS

_USABLE_MEMORY = 0.8


def batch(
    params: Params,
    model: str | Model = "optimal",
    wrt: str | Iterable[str] = MARKET_FIELDS,
    *,
    resolution: int = DEFAULT_RESOLUTION,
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
    return collect(params, {}, model, wrt, resolution, progress)


def sweep(
    params: Params,
    model: str | Model = "optimal",
    wrt: str | Iterable[str] = MARKET_FIELDS,
    *,
    resolution: int = DEFAULT_RESOLUTION,
    progress: bool = True,
    **axes: Numeric,
) -> Sweep:
    """Solve and differentiate on the full grid of `axes`, in the order given.

    Parameters
    ----------
    params
        One item.
    model, wrt, resolution, progress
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
    return collect(on_grid(params, axes), axes, model, wrt, resolution, progress)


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
) -> Sweep:
    """Gather every chunk's results into arrays of the grid's shape."""
    problem, params = pose(params, model, resolution), float64_params(params)
    names, shape = given_names(wrt, params), problem.shape
    if problem.traced:
        raise ValueError("Sweeps need concrete numbers. Under a transform, use vmap of solve.")
    check_size(shape)
    size, count = math.prod(shape), len(OUTPUTS)
    _check_memory(size, floats_per_point=count * (2 + len(names)) + 2)

    found = Results(
        value=rows_first(np.empty((count, size))),
        value_error=rows_first(np.empty((count, size))),
        jacobian=rows_first(np.empty((count, len(names), size))),
        jacobian_error=None,
        status=np.empty(size, np.int32),
        residual=np.empty(size),
        steps=np.empty(size, np.int32),
    )
    for rows, chunk in solve_chunks(problem, names, progress):
        parts = jax.tree.leaves(chunk._replace(trigger=None))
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
    needed, present = 8 * points * floats_per_point, _memory()
    if needed > _USABLE_MEMORY * present:
        raise ValueError(
            f"The results for {points:,} points need {needed / 2**30:,.1f} GiB, and this "
            f"machine has {present / 2**30:,.1f} GiB. Use fewer points or gradients, or "
            "stream them to a file with `spotinv sweep --output`."
        )
