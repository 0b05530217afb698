"""How programs are compiled, and mapped over rows."""

import functools
import math
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from spotinv_jax.precision import is_traced

T = TypeVar("T")

# An accelerator wants this many times the rows that suit a CPU core's cache.
_ACCELERATOR_BLOCKS = 128


def on_cpu() -> bool:
    """Whether programs are built for a CPU, and not for an accelerator."""
    return jax.default_backend() == "cpu"


@functools.cache
def _quick_options(level: int) -> dict[str, Any]:
    """Return the options, of those that this version of XLA knows, for compiling quickly.

    A solve is hundreds of tiny kernels. At level 1, XLA compiles them for a CPU in half
    the usual time, and they run as fast. Level 0 halves it again, and they run slower.
    """
    if not on_cpu():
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


class Store(Protocol):
    """Somewhere to keep compiled programs between processes."""

    def __call__(self, key: str, build: Callable[[], jax.stages.Compiled]) -> Callable[..., Any]:
        """Return the program that was kept under `key`, or else build and keep it."""


_store: Store | None = None


def keep_programs_in(store: Store | None) -> None:
    """Send every later compilation through `store`. This package does no I/O itself."""
    global _store
    _store = store


def _is_code(argument: Any) -> bool:
    """Whether `argument` is or holds a function of the user's, which no name can identify."""
    return callable(argument) or getattr(argument, "key", "") is None


def compiled(
    static_argnums: tuple[int, ...] = (), level: int | None = 1
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Like `jax.jit`, but concrete arguments always reach the same, quickly compiled program.

    That holds inside the caller's transforms too, where `jax.jit` would compile again.
    A program is stored only if its name and its arguments define it, as no closure's do.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        nested = jax.jit(function, static_argnums=static_argnums)
        loaded: dict[tuple, Callable[..., T]] = {}

        @functools.cache
        def outermost() -> Any:  # only the outermost jit may set options
            options = {} if level is None else _quick_options(level)
            return jax.jit(function, static_argnums=static_argnums, compiler_options=options)

        def through(store: Store, args: tuple) -> T:
            arrays = [arg for i, arg in enumerate(args) if i not in static_argnums]
            leaves, tree = jax.tree.flatten(arrays)
            key = store, tree, *map(jax.typeof, leaves), *(args[i] for i in static_argnums)
            if key not in loaded:
                name = f"{function.__module__}.{function.__qualname__}{key[1:]}"
                loaded[key] = store(name, lambda: outermost().lower(*args).compile())
            return loaded[key](*arrays)

        @functools.wraps(function)
        def call(*args: Any) -> T:
            if is_traced(args):
                return nested(*args)
            with jax.core.eval_context(), jax.set_mesh(None):
                nameless = "<" in function.__qualname__ or any(map(_is_code, jax.tree.leaves(args)))
                if _store is None or nameless or jax.device_count() > 1:
                    return outermost()(*args)
                return through(_store, args)

        return call

    return decorate


def as_one_kernel(function: Callable[[Any], Array]) -> Callable[[Any, int], Array]:
    """Ask XLA to compile `function` for a CPU whole, and not launch it piece by piece.

    XLA does this by itself only for loops over tiny arrays. It changes no result. The
    function must be one loop of plain arithmetic, whose count of steps the caller
    passes too: no LAPACK, sort or scatter. XLA would split any work outside that loop over
    threads, and then fail to compile it.
    """
    hints = {"xla_cpu_small_call": "true", "inlineable": "false"}

    @functools.wraps(function)
    def call(argument: Any, steps: int) -> Array:
        if not on_cpu() or steps <= 2:  # XLA unrolls so short a loop
            return function(argument)
        # XLA aborts if a parameter is unused, as it is once a constant is folded into it.
        return set_xla_metadata(jax.jit(function)(lax.optimization_barrier(argument)), **hints)

    return call


def rows_per_block(block: int) -> int:
    """Scale a model's block size, which is given for a CPU, to the device in use."""
    return block if on_cpu() else block * _ACCELERATOR_BLOCKS


def over_rows(function: Callable[[Any], T], tree: Any, block: int) -> T:
    """Apply a function of scalars to each element of the broadcast leaves of `tree`.

    Rows go through `vmap` a block at a time, so working memory does not grow with them.
    """
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(tree)))
    if not shape:
        return function(tree)
    rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), tree)
    return _in_blocks(function, rows, shape, block)


def over_vectors(function: Callable[[Array], T], vectors: Array, block: int) -> T:
    """Like `over_rows`, for a function of the vectors along the last axis."""
    if vectors.ndim == 1:
        return function(vectors)
    return _in_blocks(function, lax.collapse(vectors, 0, -1), vectors.shape[:-1], block)


def _in_blocks(function: Callable[[Any], T], rows: Any, shape: tuple[int, ...], block: int) -> T:
    size, block = math.prod(shape), rows_per_block(block)
    if block == 1:
        results = lax.map(function, rows)
    elif size <= block:
        results = jax.vmap(function)(rows)
    else:
        # A ragged last block would be compiled separately.
        index = jnp.minimum(jnp.arange(size + -size % block), size - 1).reshape(-1, block)
        blocks = lax.map(jax.vmap(function), jax.tree.map(lambda x: x[index], rows))
        results = jax.tree.map(lambda x: lax.collapse(x, 0, 2), blocks)
    return jax.tree.map(lambda x: x[:size].reshape(shape + x.shape[1:]), results)
