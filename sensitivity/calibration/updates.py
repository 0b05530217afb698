"""Compiling an optimiser's update alone, although its line search may ask for the loss.

The loss comes from the solver's own programs, and a compiled program that calls back to run another
can deadlock. So the callback only looks in a table. If a point is not there, the update is thrown
away, the point is solved and entered, and the update is run again. It is tiny beside a solve.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Float, Scalar, UInt32

Vector = Float[np.ndarray, " direction"]
Traced = Float[Array, " direction"]
Update = Callable[[Vector, Any, Vector, float], tuple[Traced, Any]]
"""Takes the slope, the optimiser's state, the point and the loss. Gives a step and a new state."""

# This stands in for a loss that is not in the table. It is so low that any line search stops.
_UNKNOWN_LOSS = -1e100


def updater(
    optimiser: optax.GradientTransformation,
    loss_and_slope: Callable[[Vector], tuple[float, Vector]],
) -> Update:
    """Return the update of `optimiser`, for a loss that is worked out on the host."""
    table: dict[bytes, Float[np.ndarray, " 1+direction"]] = {}
    missing: list[bytes] = []

    # Numbers travel as pairs of 32-bit words. A callback runs on a thread of XLA's, where float64
    # may be switched off, and they would be rounded.
    def look_up(words: UInt32[Array, "direction 2"]) -> UInt32[np.ndarray, "1+direction 2"]:
        if (key := np.asarray(words).tobytes()) not in table:
            missing.append(key)
        entry = table.get(key, np.append(_UNKNOWN_LOSS, np.zeros(len(words))))
        return entry.view(np.uint32).reshape(-1, 2)

    def from_table(z: Traced) -> tuple[Scalar, Traced]:
        result = jax.ShapeDtypeStruct((1 + z.size, 2), np.uint32)
        words = lax.bitcast_convert_type(z, np.uint32)
        words = jax.pure_callback(look_up, result, words, vmap_method="sequential")
        entry = lax.bitcast_convert_type(words, np.float64)
        return entry[0], entry[1:]

    @jax.custom_jvp
    def loss(z: Traced) -> Scalar:
        return from_table(z)[0]

    @loss.defjvp
    def rule(primals: tuple[Traced], tangents: tuple[Traced]) -> tuple[Scalar, Scalar]:
        value, slope = from_table(*primals)
        return value, jnp.dot(slope, *tangents)

    @jax.jit
    def attempt(slope: Traced, state: Any, z: Traced, value: Scalar) -> tuple[Traced, Any]:
        extras = {"value": value, "grad": slope, "value_fn": loss}
        return optax.with_extra_args_support(optimiser).update(slope, state, z, **extras)

    def update(slope: Vector, state: Any, z: Vector, value: float) -> tuple[Traced, Any]:
        table.clear()
        while True:
            missing.clear()
            result = jax.block_until_ready(attempt(slope, state, z, np.float64(value)))
            if not missing:
                return result
            # Any later point was chosen on the strength of the stand-in, so only the first counts.
            table[missing[0]] = np.append(*loss_and_slope(np.frombuffer(missing[0])))

    return update
