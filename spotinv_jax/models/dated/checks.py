"""Checking what a `Calendar` is given, and that an item's fields come in their pairs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spotinv_jax.models.dated.layout import Profile
from spotinv_jax.params import Params
from spotinv_jax.precision import as_float64, is_traced

# A field, the one that it needs, and why.
_NEEDS = (
    ("truck_size", "truck_cost", "one is what a truck carries, and the other what it costs"),
    ("truck_cost", "truck_size", "one is what a truck costs, and the other what it carries"),
    ("contract_price", "contract_max", "that is how much may be taken at the price"),
    ("contract_max", "contract_price", "that is what each unit costs"),
    ("contract_min", "contract_max", "for a fixed volume, give both the same value"),
)


class Half(NamedTuple):
    """One list of a pair: its name, what each entry must be, and whether they must rise."""

    noun: str
    test: Callable[[np.ndarray], Any] = np.isfinite
    allowed: str = "finite"
    rising: bool = False


_POSITIVE = (lambda x: x > 0), "finite and greater than 0"
_NOT_NEGATIVE = (lambda x: x >= 0), "finite and 0 or greater"
PAIRS = {
    "forward": (Half("maturities", *_POSITIVE, rising=True), Half("prices", *_POSITIVE)),
    "demand": (Half("starts", rising=True), Half("factors", *_NOT_NEGATIVE)),
    "breaks": (
        Half("breaks' quantities", *_POSITIVE, rising=True),
        Half("discounts", lambda x: x < 1, "shares of the price below 1, such as 0.02 for 2%"),
    ),
    "open_orders": (Half("times"), Half("open orders' quantities", *_NOT_NEGATIVE)),
}


def checked_pair(name: str, pair: Any) -> Profile | None:
    """Return one of the `PAIRS` as two arrays. Traced numbers are left for the solve to check."""
    if pair is None:
        return None
    halves = PAIRS[name]
    first, second = (half.noun.split()[-1] for half in halves)
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"{name} must be a pair: ({first}, {second}).")
    arrays = left, right = tuple(map(as_float64, (first, second), pair))
    if name in ("breaks", "open_orders") and left.shape == right.shape == (0,):
        return None
    if left.ndim != 1 or left.shape != right.shape or not left.size:
        raise ValueError(
            f"{name} needs two flat lists of one length, but its {first} have the shape "
            f"{left.shape} and its {second} {right.shape}."
        )
    for (noun, test, allowed, rising), array in zip(halves, arrays, strict=True):
        if is_traced(array):
            continue
        if (wrong := ~(np.isfinite(array) & test(array))).any():
            raise ValueError(f"The {noun} include {array[wrong][0]:g}, but must be {allowed}.")
        if rising and (late := np.flatnonzero(np.diff(array) <= 0)).size:
            before, after = array[late[0] : late[0] + 2]
            raise ValueError(
                f"The {noun} must be in rising order, but {after:g} follows {before:g}."
            )
    return tuple(x if is_traced(x) else x.copy() for x in arrays)


def refuse_half_a_pair(params: Params) -> None:
    """Raise `ValueError` if the item has a field without another that gives it its meaning."""
    for name, needed, why in _NEEDS:
        if getattr(params, name) is not None and getattr(params, needed) is None:
            raise ValueError(f"{name} needs {needed} too: {why}. Give both, or neither.")
