"""Numbers and tables as plain text."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

_MAX_DIGITS = 6
_PLAIN_DIGITS = 4  # a number up to this long is rounded with zeros, and gets no exponent


def number(value: float, error: float = 0.0, digits: int = _MAX_DIGITS) -> str:
    """Write `value` with no digit finer than `error`.

    A tilde marks a value whose first digit is in doubt, and ``~0`` one whose sign is.
    A value that does not exist is ``n/a``.
    """
    if not math.isfinite(value):
        return "n/a"
    if value == 0:
        return "0"
    if not abs(value) > error:
        return "~0"
    magnitude = math.floor(math.log10(abs(value)))
    place = magnitude - digits + 1
    if error > 0:
        place = max(place, math.ceil(math.log10(error)))
    rough, place = "~" * (place > magnitude), min(place, magnitude)
    if place > 0 and magnitude < _PLAIN_DIGITS:
        return f"{rough}{round(value, -place):.0f}"
    if place > 0 or magnitude < -4:
        return f"{rough}{value:.{magnitude - place}e}"
    return f"{rough}{value:.{-place}f}"


def counted(count: int, noun: str) -> str:
    """Return, say, "1 row" or "3 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def examples(items: Sequence[object], most: int = 3) -> str:
    """List the first few `items`, with dots for the rest."""
    return ", ".join(map(str, items[:most])) + ", ..." * (len(items) > most)


def plain(value: Any) -> Any:
    """Return `value` in JSON's own types, with None for NaN and infinity."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
