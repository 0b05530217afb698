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
from tqdm import tqdm

from sensitivity.slopes import Slopes, directions_of, solve_with_slopes
from spotinv_jax.compiling import compiled, rows_per_block
from spotinv_jax.model import Model
from spotinv_jax.params import FIELDS, Params

T = TypeVar("T")

MAX_POINTS = 10**9
_BY_ROW = PartitionSpec("rows")
_SECONDS_BEFORE_BAR = 1.0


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
    """Return some points of the flattened grid, as [point, field]."""
    shape = grid_shape(params)
    items = np.empty((len(range(math.prod(shape))[rows]), len(FIELDS)))
    for j, name in enumerate(FIELDS):
        field = getattr(params, name)
        items[:, j] = np.broadcast_to(field, shape).flat[rows] if np.ndim(field) else field
    return items


def solve_chunks(
    params: Params, model: Model, wrt: Sequence[str], resolution: int, progress: bool
) -> Iterator[tuple[slice, Slopes]]:
    """Yield, in order, each chunk's place in the flattened grid and its results."""
    size = math.prod(grid_shape(params))
    mesh = Mesh(np.array(jax.devices()), ("rows",))
    chunk, directions = mesh.size * rows_per_block(model.block), directions_of(wrt)

    def solve(start: int) -> tuple[slice, Slopes]:
        rows = slice(start, min(start + chunk, size))
        items, count = rows_of(params, rows), rows.stop - start
        if count < chunk:
            items = np.pad(items, ((0, chunk - count), (0, 0)), mode="edge")
        with jax.enable_x64(True):  # the switch belongs to the thread
            found = _solve_chunk(_shard(items, mesh), directions, model, resolution, mesh)
            return rows, jax.tree.map(lambda array: np.asarray(array)[:count], found)

    hidden = None if progress and jax.process_index() == 0 else True  # None: only on a terminal
    with tqdm(
        total=size, unit=" points", unit_scale=True, disable=hidden, delay=_SECONDS_BEFORE_BAR
    ) as bar:
        for rows, found in _in_order(solve, range(0, size, chunk), _worker_count()):
            yield rows, found
            bar.update(rows.stop - rows.start)


def _shard(items: np.ndarray, mesh: Mesh) -> np.ndarray | Array:
    if mesh.size == 1:
        return items
    return jax.make_array_from_callback(
        items.shape, NamedSharding(mesh, _BY_ROW), items.__getitem__
    )


@compiled(static_argnums=(2, 3, 4))
def _solve_chunk(
    items: Array, directions: Array, model: Model, resolution: int, mesh: Mesh
) -> Slopes:
    def solve_block(items: Array, directions: Array) -> Slopes:
        one = partial(solve_with_slopes, directions=directions, model=model, resolution=resolution)
        found = jax.vmap(one)(items)._replace(jacobian_error=None)
        # Every process returns the whole result, so each needs the others' rows.
        return lax.all_gather(found, "rows", tiled=True) if mesh.is_multi_process else found

    if mesh.size == 1:
        return solve_block(items, directions)
    # Under shard_map each device runs its own Newton loop, and waits for no other.
    return jax.shard_map(
        solve_block,
        mesh=mesh,
        in_specs=(_BY_ROW, PartitionSpec()),
        out_specs=PartitionSpec() if mesh.is_multi_process else _BY_ROW,
        check_vma=False,
    )(items, directions)


def _worker_count() -> int:
    """Return how many chunks to keep in flight. One chunk keeps one core busy per device."""
    if jax.process_count() > 1:
        return 1  # all processes must launch their chunks in the same order
    if jax.default_backend() != "cpu":
        return 2  # one on the device, while the host prepares the next
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil((cores or 1) / jax.local_device_count())


def _in_order(function: Callable[[int], T], inputs: range, workers: int) -> Iterator[T]:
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
