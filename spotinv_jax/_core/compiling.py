"""How programs are compiled, and mapped over rows."""

import contextlib
import functools
import gc
import math
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from spotinv_jax._core import lazy
from spotinv_jax._core.sharding import on_each_device
from spotinv_jax.precision import is_traced

T = TypeVar("T")
Meanwhile = Callable[[Any], object]

_HARMLESS_SETTINGS = (
    "log|debug|cache|traceback|dump|pprint|profil|explain|check|guard|promotion|xla_metadata"
)
_SETTINGS = sorted(name for name in jax.config.values if not re.search(_HARMLESS_SETTINGS, name))

# An accelerator wants this many times the rows that suit a CPU core's cache.
_ACCELERATOR_BLOCKS = 128


def on_cpu() -> bool:
    """Whether programs are built for a CPU, and not for an accelerator."""
    return jax.default_backend() == "cpu"


@functools.cache
def _quick_options(level: int | None, barriers: bool) -> dict[str, Any]:
    """Return the options, of those that this version of XLA knows, for compiling quickly.

    A solve is hundreds of tiny kernels. At level 1, XLA compiles them for a CPU in half
    the usual time, and they run as fast. Level 0 halves it again, and they run slower.
    jaxlib 0.10 drops the `barriers` of `computed_once` unless it is told not to. They slow a batch.
    """
    if level is None or not on_cpu():
        return {}
    wanted: dict[str, Any] = {
        "xla_backend_optimization_level": level,
        "xla_cpu_use_fusion_emitters": False,
    }
    if barriers:
        wanted["xla_disable_hlo_passes"] = "cse_barrier_expander"
    known = {}
    for name, value in wanted.items():
        try:
            jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def _is_code(argument: Any) -> bool:
    """Whether `argument` is or holds a function of the user's, which no name can identify."""
    return callable(argument) or getattr(argument, "key", "") is None


def _settings() -> tuple:
    """Return those of JAX's settings that might change a program's results."""
    values = jax.config.values
    return tuple((name, repr(values[name])) for name in _SETTINGS)


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause the garbage collector, since tracing makes many objects and little garbage."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class Program(Generic[T]):
    """Like `jax.jit`, but concrete arguments always reach the same, quickly compiled program.

    That holds inside the caller's transforms too, where `jax.jit` would compile again.
    A program is stored only if its name and its arguments define it, as no closure's do.
    """

    def __init__(
        self, function: Callable[..., T], static: tuple[int, ...], effort: tuple, versions: str
    ) -> None:
        functools.update_wrapper(self, function)
        self._function, self._static, self._effort = function, static, effort
        self._name = f"{function.__module__}.{function.__qualname__}{effort}{versions}"
        self._nested = jax.jit(function, static_argnums=static)
        self._loaded: dict[tuple, Callable[..., T]] = {}

    @functools.cached_property
    def _outermost(self) -> Any:  # only the outermost jit may set options
        options = _quick_options(*self._effort)
        return jax.jit(self._function, static_argnums=self._static, compiler_options=options)

    def _dynamic(self, args: tuple) -> list:
        return [arg for i, arg in enumerate(args) if i not in self._static]

    def prepare(self, *args: Any, meanwhile: Meanwhile | None = None) -> Callable[..., T]:
        """Return the compiled program for arguments of these types, which may be abstract."""
        leaves, tree = jax.tree.flatten(self._dynamic(args))
        types = ((x.shape, x.dtype.name, x.weak_type) for x in map(jax.typeof, leaves))
        key = tree, *types, *(args[i] for i in self._static), _settings()

        def build() -> jax.stages.Compiled:
            with _without_collecting():
                lowered = self._outermost.lower(*args)
            if meanwhile is None:
                return lowered.compile()
            with ThreadPoolExecutor(1) as pool:
                program = pool.submit(jax.enable_x64(jax.enable_x64.value)(lowered.compile))
                meanwhile(lowered.out_info)
                return program.result()

        if key not in self._loaded:
            nameless = "<" in self._name or any(map(_is_code, jax.tree.leaves(args)))
            name = None if nameless else f"{self._name}{key}"
            self._loaded[key] = lazy.store(name, build) if lazy.store else build()
        return self._loaded[key]

    def __call__(self, *args: Any, meanwhile: Meanwhile | None = None) -> T:
        """Run it. If it must be compiled, call `meanwhile` with the types of its results."""
        if is_traced(args):
            return on_each_device(self._nested, *args)
        with jax.core.eval_context(), jax.set_mesh(None):
            if jax.device_count() > 1 or jax.config.values["jax_disable_jit"]:
                return self._outermost(*args)
            return self.prepare(*args, meanwhile=meanwhile)(*self._dynamic(args))


def compiled(
    static_argnums: tuple[int, ...] = (),
    level: int | None = 1,
    barriers: bool = False,
    versions: str = "",
) -> Callable[[Callable[..., T]], Program[T]]:
    """Make a function a `Program`. `versions` names any library besides JAX that it traces.

    `level` and `barriers` are those of `_quick_options`. A level of None is XLA's usual effort.
    """
    return lambda function: Program(function, static_argnums, (level, barriers), versions)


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
