"""Running any number of points through one compiled program, a chunk at a time.

A chunk is one block of rows for each device. Its size is fixed, so working memory does
not grow with a sweep, and a new length does not compile again.
"""

import collections
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sensitivity.items import directions_of
from sensitivity.progress import progress_bar
from spotinv_jax.compiling import compiled, rows_per_block
from spotinv_jax.derivatives import Derivatives, solve_with_derivatives
from spotinv_jax.model import Model
from spotinv_jax.models import engine_for
from spotinv_jax.params import Numeric, Params
from spotinv_jax.precision import with_own_settings
from spotinv_jax.solver import solve_items

T = TypeVar("T")

MAX_POINTS = 10**9
# Loops this long repay the slower compilation that vectorises them.
_LONG_BLOCK = 256
_BY_POINT = PartitionSpec(None, "points")


def grid_shape(params: Params) -> tuple[int, ...]:
    """Return the shape to which the fields broadcast."""
    return np.broadcast_shapes(*map(np.shape, jax.tree.leaves(params)))


def check_size(shape: Sequence[int]) -> None:
    """Refuse a grid with more than `MAX_POINTS` points."""
    if math.prod(shape) > MAX_POINTS:
        sides = " x ".join(f"{side:,}" for side in shape)
        raise ValueError(
            f"The grid has {math.prod(shape):,} points ({sides}), and the limit is "
            f"{MAX_POINTS:,}. Use fewer values on each axis."
        )


def rows_of(params: Params, rows: slice) -> np.ndarray:
    """Return some points of the flattened grid, as [field, point]."""
    shape = grid_shape(params)
    fields = [np.asarray(field) for field in jax.tree.leaves(params)]
    items = np.empty((len(fields), len(range(math.prod(shape))[rows])))
    for item, field in zip(items, fields, strict=True):
        if field.shape == shape and field.flags.c_contiguous:
            item[:] = field.ravel()[rows]
        else:
            item[:] = np.broadcast_to(field, shape).flat[rows] if field.ndim else field
    return items


def solve_chunks(
    params: Params, name: str, wrt: Sequence[str], resolution: int, progress: bool
) -> Iterator[tuple[slice, Derivatives]]:
    """Yield, in order, each chunk's place in the flattened grid and its results."""
    params, model = engine_for(params, name)
    size = math.prod(grid_shape(params))
    mesh = Mesh(np.array(jax.devices()), ("points",))
    chunk, directions = mesh.size * rows_per_block(model.block), directions_of(wrt, params)
    program = _optimised if model.block >= _LONG_BLOCK else _quickly_compiled
    program = _solve_one if chunk == 1 else program

    @with_own_settings  # settings belong to the thread
    def solve(start: int) -> tuple[slice, Derivatives]:
        rows = slice(start, min(start + chunk, size))
        items, count = rows_of(params, rows), rows.stop - start
        if count < chunk:
            items = np.pad(items, ((0, 0), (0, chunk - count)), mode="edge")
        with jax.enable_x64(True), jax.set_mesh(None):
            found = program(_shard(items, mesh), directions, model, resolution, mesh)
        return rows, jax.tree.map(lambda array: points_first(array)[:count], found)

    with progress_bar(size, "points", progress and jax.process_index() == 0) as bar:
        for rows, found in in_order(solve, range(0, size, chunk), worker_count()):
            yield rows, found
            bar.update(rows.stop - rows.start)


def points_first(array: np.ndarray | Array) -> np.ndarray:
    """Return a view with the last axis first. In memory, points stay innermost."""
    return np.asarray(array).transpose(-1, *range(array.ndim - 1))


def _shard(items: np.ndarray, mesh: Mesh) -> np.ndarray | Array:
    if mesh.size == 1:
        return items
    return jax.make_array_from_callback(
        items.shape, NamedSharding(mesh, _BY_POINT), items.__getitem__
    )


def _solve_chunk(
    items: Array, directions: Array, model: Model, resolution: int, mesh: Mesh
) -> Derivatives:
    def solve_block(items: Array, directions: Array) -> Derivatives:
        return solve_with_derivatives(items, directions, model, resolution)._replace(
            jacobian_error=None
        )

    def solve_and_share(items: Array, directions: Array) -> Derivatives:
        gather = partial(lax.all_gather, axis_name="points", tiled=True)
        return jax.tree.map(lambda x: gather(x, axis=x.ndim - 1), solve_block(items, directions))

    if mesh.size == 1:
        return solve_block(items, directions)
    # Under shard_map each device runs its own Newton loop, for as many steps as it needs.
    # Every process returns the whole result, so the blocks are then gathered.
    whole = PartitionSpec()
    return jax.shard_map(
        solve_and_share, mesh=mesh, in_specs=(_BY_POINT, whole), out_specs=whole, check_vma=False
    )(items, directions)


def _solve_one(
    items: Numeric, directions: Numeric, model: Model, resolution: int, mesh: Mesh
) -> Derivatives:
    """Solve a chunk of one point, without a batch axis. Values alone use `solve`'s program."""
    if len(directions):
        found = _along(items[:, 0], directions, model, resolution)
    else:
        found = solve_items(items[:, 0], model, resolution, differentiate=False)
    found = jax.tree.map(np.asarray, found._replace(jacobian_error=None))
    return jax.tree.map(lambda x: x[..., None], found)


# The program of `gradients` would serve, but all its fields take twice the time of four.
_along = compiled(static_argnums=(2, 3))(solve_with_derivatives)
_optimised = compiled(static_argnums=(2, 3, 4), level=None)(_solve_chunk)
_quickly_compiled = compiled(static_argnums=(2, 3, 4))(_solve_chunk)


def worker_count() -> int:
    """Return how many chunks to keep in flight. One chunk keeps one core busy per device."""
    if jax.process_count() > 1:
        return 1  # all processes must launch their chunks in the same order
    if jax.default_backend() != "cpu":
        return 2  # one on the device, while the host prepares the next
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil((cores or 1) / jax.local_device_count())


def in_order(function: Callable[[int], T], inputs: range, workers: int) -> Iterator[T]:
    """Map on threads, never running far ahead of the consumer."""
    yield from map(function, inputs[:1])  # alone, so that only one thread compiles
    with ThreadPoolExecutor(workers) as pool:
        pending: collections.deque = collections.deque()
        for value in inputs[1:]:
            pending.append(pool.submit(function, value))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
