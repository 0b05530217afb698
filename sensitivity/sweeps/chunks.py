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

from sensitivity._common.progress import progress_bar
from spotinv_jax import Params
from spotinv_jax.extend import (
    Engine,
    Numeric,
    Problem,
    Results,
    check_memory,
    compiled,
    rows_per_block,
    solve_one,
    solve_with_derivatives,
    with_own_settings,
)

T = TypeVar("T")

MAX_POINTS = 10**9
# Loops this long repay the slower compilation that vectorises them.
_LONG_BLOCK = 256
_BY_POINT = PartitionSpec(None, "points")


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
    problem: Problem, wrt: Sequence[str], progress: bool
) -> Iterator[tuple[slice, Results]]:
    """Yield, in order, each chunk's place in the flattened grid and its results."""
    size, engine, resolution = math.prod(problem.shape), problem.engine, problem.resolution
    mesh = Mesh(np.array(jax.devices()), ("points",))
    chunk, directions = mesh.size * rows_per_block(engine.block), problem.directions(wrt)
    check_memory(engine, resolution, len(wrt))
    in_blocks = _optimised if engine.block >= _LONG_BLOCK else _quickly_compiled
    program = _solve_one if chunk == 1 else in_blocks

    @with_own_settings  # settings belong to the thread
    def solve(start: int) -> tuple[slice, Results]:
        rows = slice(start, min(start + chunk, size))
        vectors, count = rows_of(problem.params, rows), rows.stop - start
        if problem.constants.size:
            vectors = np.vstack([vectors, np.outer(problem.constants, np.ones(count))])
        if count < chunk:
            vectors = np.pad(vectors, ((0, 0), (0, chunk - count)), mode="edge")
        with jax.enable_x64(True), jax.set_mesh(None):
            found = program(_shard(vectors, mesh), directions, engine, resolution, mesh)
        return rows, jax.tree.map(lambda array: points_first(array)[:count], found)

    with progress_bar(size, "points", progress and jax.process_index() == 0) as bar:
        for rows, found in in_order(solve, range(0, size, chunk), worker_count()):
            yield rows, found
            bar.update(rows.stop - rows.start)


def points_first(array: np.ndarray | Array) -> np.ndarray:
    """Return a view with the last axis first. In memory, points stay innermost."""
    return np.asarray(array).transpose(-1, *range(array.ndim - 1))


def _shard(vectors: np.ndarray, mesh: Mesh) -> np.ndarray | Array:
    if mesh.size == 1:
        return vectors
    return jax.make_array_from_callback(
        vectors.shape, NamedSharding(mesh, _BY_POINT), vectors.__getitem__
    )


def _solve_chunk(
    vectors: Array, directions: Array, engine: Engine, resolution: int, mesh: Mesh
) -> Results:
    def solve_block(vectors: Array, directions: Array) -> Results:
        return solve_with_derivatives(vectors, directions, engine, resolution)._replace(
            jacobian_error=None, details=None
        )

    def solve_and_share(vectors: Array, directions: Array) -> Results:
        gather = partial(lax.all_gather, axis_name="points", tiled=True)
        return jax.tree.map(lambda x: gather(x, axis=x.ndim - 1), solve_block(vectors, directions))

    if mesh.size == 1:
        return solve_block(vectors, directions)
    # Under shard_map each device runs its own Newton loop, for as many steps as it needs.
    # Every process returns the whole result, so the blocks are then gathered.
    whole = PartitionSpec()
    return jax.shard_map(
        solve_and_share, mesh=mesh, in_specs=(_BY_POINT, whole), out_specs=whole, check_vma=False
    )(vectors, directions)


def _solve_one(
    vectors: Numeric, directions: Numeric, engine: Engine, resolution: int, mesh: Mesh
) -> Results:
    """Solve a chunk of one point, without a batch axis, and with the search of `solve`."""
    found = solve_one(vectors[:, 0], directions, engine, resolution)
    found = jax.tree.map(np.asarray, found._replace(jacobian_error=None, details=None))
    return jax.tree.map(lambda x: x[..., None], found)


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
