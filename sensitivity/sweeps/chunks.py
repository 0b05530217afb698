"""Running any number of points through an engine's compiled programs, a chunk at a time.

A chunk is one block of rows for each device. Its size is fixed, so working memory does
not grow with a sweep, and a new length does not compile again.
"""

import collections
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float

from sensitivity._common.progress import progress_bar
from spotinv_jax import Params
from spotinv_jax.extend import (
    DIRECTIONS_PER_PASS,
    Problem,
    Results,
    check_memory,
    solve_alone,
    solve_block,
    with_own_settings,
)

T = TypeVar("T")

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
    problem: Problem, wrt: Sequence[str], progress: bool
) -> Iterator[tuple[slice, Results]]:
    """Yield, in order, each chunk's place in the flattened grid and its results."""
    size, engine, resolution = math.prod(problem.shape), problem.engine, problem.resolution
    check_memory(engine, resolution, len(wrt))
    mesh = Mesh(np.array(jax.devices()), ("points",)) if jax.device_count() > 1 else None
    chunk = jax.device_count() * engine.rows_per_block(resolution, DIRECTIONS_PER_PASS)
    directions = problem.directions(wrt)

    @with_own_settings  # settings belong to the thread
    def solve(start: int) -> tuple[slice, Results]:
        rows = slice(start, min(start + chunk, size))
        vectors, count = rows_of(problem.params, rows), rows.stop - start
        if problem.constants.size:
            vectors = np.vstack([vectors, np.outer(problem.constants, np.ones(count))])
        if count < chunk:
            vectors = np.pad(vectors, ((0, 0), (0, chunk - count)), mode="edge")
        with jax.enable_x64(True), jax.set_mesh(None):
            if chunk == 1:
                found = solve_alone(vectors[:, 0], directions, engine, resolution)
                found = jax.tree.map(lambda array: array[None], found)
            else:
                found = solve_block(_sharded(vectors, mesh), directions, engine, resolution, mesh)
        found = found._replace(jacobian_error=None, details=None, order=None)
        return rows, jax.tree.map(lambda array: array[:count], found)

    with progress_bar(size, "points", progress and jax.process_index() == 0) as bar:
        for rows, found in in_order(solve, range(0, size, chunk), worker_count()):
            yield rows, found
            bar.update(rows.stop - rows.start)


def _sharded(
    vectors: Float[np.ndarray, "entry point"], mesh: Mesh | None
) -> Float[np.ndarray | Array, "entry point"]:
    if mesh is None:
        return vectors
    by_point = NamedSharding(mesh, PartitionSpec(None, mesh.axis_names))
    return jax.make_array_from_callback(vectors.shape, by_point, vectors.__getitem__)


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
