"""How programs are compiled, and mapped over rows."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from spotinv_jax.precision import is_traced

T = TypeVar("T")

# An accelerator wants this many times the rows that suit a CPU core's cache.
_ACCELERATOR_BLOCKS = 128


@functools.cache
def _quick_options(level: int) -> dict[str, Any]:
    """Return the options, of those that this version of XLA knows, for compiling quickly.

    A solve is hundreds of tiny kernels. At level 1, XLA compiles them for a CPU in half
    the usual time, and they run as fast. Level 0 halves it again, and they run slower.
    """
    if jax.default_backend() != "cpu":
        return {}
    wanted = {"xla_backend_optimization_level": level, "xla_cpu_use_fusion_emitters": False}
    known = {}
    for name, value in wanted.items():
        try:
            jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def compiled(
    static_argnums: tuple[int, ...], runs_once: bool = False
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Like `jax.jit`, but quick to compile when called outside any transform."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        nested = jax.jit(function, static_argnums=static_argnums)

        @functools.cache
        def outermost() -> Callable[..., T]:
            options = _quick_options(0 if runs_once else 1)
            return jax.jit(function, static_argnums=static_argnums, compiler_options=options)

        @functools.wraps(function)
        def call(*args: Any) -> T:
            # Only the outermost jit may set options. Under jit, even a constant is traced.
            inside_transform = is_traced((args, jax.device_put(0)))
            return (nested if inside_transform else outermost())(*args)

        return call

    return decorate


def as_one_kernel(function: Callable[[Any], Array]) -> Callable[[Any], Array]:
    """Ask XLA to compile `function` for a CPU whole, and not launch it piece by piece.

    XLA does this by itself only for loops over tiny arrays. It changes no result. The
    function must hold plain arithmetic and loops: no LAPACK, sort or scatter.
    """
    hints = {"xla_cpu_small_call": "true", "inlineable": "false"}

    @functools.wraps(function)
    def call(argument: Any) -> Array:
        if jax.default_backend() != "cpu":
            return function(argument)
        return set_xla_metadata(jax.jit(function)(argument), **hints)

    return call


def rows_per_block(block: int) -> int:
    """Scale a model's block size, which is given for a CPU, to the device in use."""
    return block if jax.default_backend() == "cpu" else block * _ACCELERATOR_BLOCKS


def over_rows(function: Callable[[Any], T], tree: Any, block: int) -> T:
    """Apply a function of scalars to each element of the broadcast leaves of `tree`.

    Rows go through `vmap` a block at a time, so working memory does not grow with them.
    """
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(tree)))
    if not shape:
        return function(tree)
    size, block = math.prod(shape), rows_per_block(block)
    rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), tree)
    if size <= block:
        results = jax.vmap(function)(rows)
    else:
        # A ragged last block would be compiled separately.
        rows = jax.tree.map(lambda x: jnp.pad(x, (0, -size % block), mode="edge"), rows)
        results = lax.map(function, rows, batch_size=block)
    return jax.tree.map(lambda x: x[:size].reshape(shape + x.shape[1:]), results)
