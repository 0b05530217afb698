"""Trying a user's function before it is compiled, so that a fault is told in the user's terms."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from spotinv_jax.fields import fields_of, suggest
from spotinv_jax.params import Params
from spotinv_jax.precision import is_traced

_NEEDS_A_VALUE = jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError


def shapes_from(
    role: str, function: Callable[..., Any], arguments: Sequence[str], params: Params
) -> tuple[str, Any]:
    """Trace `function` on some numbers and an item, and raise `ValueError` if that fails.

    Return the call as the user would write it, and the shapes of its results.
    """
    call = f"{role}({', '.join([*arguments, 'params'])})"

    def trace(params: Params) -> Any:
        given = jax.tree.map(lambda _: jnp.ones(()), (*arguments, params))
        return jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*given)

    try:
        program, found = trace(params)
    except AttributeError as error:
        if not isinstance(error.obj, Params):
            raise
        raise ValueError(
            f"{call} reads params.{error.name}, but {type(params).__name__} has no such field. "
            f"{suggest(error.name, fields_of(type(params)))} A subclass of Params can add it."
        ) from error
    except _NEEDS_A_VALUE as error:
        raise ValueError(
            f"{call} must work on JAX's arrays. Use jax.numpy in place of math or numpy, and "
            "jnp.where in place of if, min or max."
        ) from error
    except (TypeError, ValueError) as error:
        needed = " and ".join(_left_out(trace, params))
        cause = f"reads {needed}, which the item leaves out" if needed else f"failed: {error}"
        raise ValueError(f"{call} {cause}.") from error

    if is_traced(program.consts):
        raise ValueError(
            f"{call} uses a value that JAX is tracing, from outside the item. Make that value a "
            "field, in a subclass of Params."
        )
    return call, found


def check_numbers(
    role: str, function: Callable[..., Any], arguments: Sequence[str], params: Params, results: int
) -> None:
    """Raise `ValueError` unless `function` returns so many real numbers."""
    call, found = shapes_from(role, function, arguments, params)
    parts = found if isinstance(found, tuple | list) else [found]
    shapes = [getattr(part, "shape", None) for part in parts]
    allowed = [[()]] if results == 1 else [[()] * results, [(results,)]]
    if shapes not in allowed or (results == 1 and parts is found):
        given = f"{len(parts)} values, of shapes {shapes}" if parts is found else shapes[0]
        given = f"an array of shape {given}" if isinstance(given, tuple) else given or found
        wanted = "one number" if results == 1 else "two numbers"
        raise ValueError(f"{call} must return {wanted}, but returns {given}.")
    if any(jnp.issubdtype(part.dtype, jnp.complexfloating) for part in parts):
        raise ValueError(f"{call} must return real numbers, but returns a complex one.")


def _left_out(trace: Callable[[Params], Any], params: Params) -> list[str]:
    """Return the fields that are None, and without which `trace` fails."""
    every = dict.fromkeys(fields_of(type(params)), 1.0)

    def works(**changes: Any) -> bool:
        try:
            trace(params.replace(**every | changes))
        except (TypeError, ValueError):
            return False
        return True

    absent = [name for name in every if name not in params.given()]
    return [name for name in absent if not works(**{name: None})] if works() else []
