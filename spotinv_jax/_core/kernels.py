"""Hints on where XLA should draw the lines between kernels. They change no result."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from spotinv_jax._core import compiling
from spotinv_jax.precision import is_traced

T = TypeVar("T")


def as_one_kernel(function: Callable[[Any], Array]) -> Callable[[Any, int], Array]:
    """Ask XLA to compile `function` for a CPU whole, and not launch it piece by piece.

    XLA does this by itself only for loops over tiny arrays. The function must be one loop of
    plain arithmetic, whose count of steps the caller passes too: no LAPACK, sort or scatter.
    XLA would split any work outside that loop over threads, and then fail to compile it.
    """
    hints = {"xla_cpu_small_call": "true", "inlineable": "false"}

    @functools.wraps(function)
    def call(argument: Any, steps: int) -> Array:
        if not compiling.on_cpu() or steps <= 2:  # XLA unrolls so short a loop
            return function(argument)
        # XLA aborts if a parameter is unused, as it is once a constant is folded into it.
        return set_xla_metadata(jax.jit(function)(lax.optimization_barrier(argument)), **hints)

    return call


@jax.custom_jvp
def _computed_once(x: Array) -> Array:
    return x


_computed_once.defjvp(lambda x, dx: (_computed_once(*x), lax.optimization_barrier(*dx)))


def computed_once(tree: T) -> T:
    """Return `tree` as it is, but have XLA keep its derivatives in memory.

    XLA otherwise copies all the cheap arithmetic that led to an array into each kernel that reads
    it. Derivatives are long chains of such arithmetic, and the copies are most of a program.
    """
    return jax.tree.map(lambda x: _computed_once(x) if is_traced(x) else x, tree)
