"""Working on inputs that the caller has sharded, in code that knows nothing of devices."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.sharding import PartitionSpec

T = TypeVar("T")


def _is_tracer(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def with_automatic_axes(function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """Call `function`, leaving any explicit axes of the mesh to the compiler.

    Explicit axes would need a sharding stated for every constant. The results are replicated.
    """
    axes = jax.sharding.get_abstract_mesh().explicit_axes
    if not axes:
        return function(*args, **kwargs)
    tree: Any
    leaves, tree = jax.tree.flatten((args, kwargs))
    if not any(jax.typeof(x).sharding.mesh.size > 1 for x in filter(_is_tracer, leaves)):
        return function(*args, **kwargs)
    found: list[Any] = []

    def of_tracers(tracers: list) -> list:
        args, kwargs = tree.unflatten(_merged(leaves, tracers))
        found[:] = jax.tree.flatten(function(*args, **kwargs))
        return list(filter(_is_tracer, found[0]))

    automatic = jax.sharding.auto_axes(of_tracers, axes=axes, out_sharding=PartitionSpec())
    results = automatic(list(filter(_is_tracer, leaves)))
    return found[1].unflatten(_merged(found[0], results))


def _merged(leaves: list, tracers: list) -> list:
    rest = iter(tracers)
    return [next(rest) if _is_tracer(leaf) else leaf for leaf in leaves]


def on_each_device(function: Callable[..., T], *args: Any) -> T:
    """Call `function`, which talks to no other device, inside any `jax.shard_map`.

    `shard_map` checks which values vary between devices, and refuses a loop whose carry starts as
    a constant and then varies. If it refuses, the check is lifted for this call alone, and the
    results are marked as varying in the way that the arguments do.
    """
    manual = jax.sharding.get_abstract_mesh().manual_axes
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(args) if manual and _is_tracer(leaf)]
    axes = {axis for x in types for axis in x.manual_axis_type.varying}
    if not axes:
        return function(*args)
    with contextlib.suppress(TypeError, ValueError):
        return function(*args)
    from jax._src.config import _check_vma  # JAX has no public switch for a part of a program

    with _check_vma(False):
        results = function(*args)
    return lax.pcast(results, tuple(sorted(axes)), to="varying")
