"""Reading one item from a TOML file."""

import math
import tomllib
from pathlib import Path
from typing import Any

from sensitivity.files.names import LABELS, RATES, canonical
from sensitivity.files.text import decode, naming, read_bytes
from spotinv_jax.fields import INPUTS, suggest

TEXTS = ("name", *LABELS)
_PLAIN_PUNCTUATION = str.maketrans("\u201c\u201d\u2018\u2019\u2212\u00a0", "\"\"''- ")


def parse_field(name: str, value: Any) -> float:
    """Return a field given as a number, or as text such as ``"500"`` or, for a rate, ``"8%"``."""
    text = str(value).strip()
    if name in RATES and text.endswith("%"):
        text = f"{text[:-1].strip()}e-2"
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{name} is {value!r}, but must be a finite number, such as 1234.5.")
    return number


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        try:  # a word processor may have curled the quotes
            return tomllib.loads(text.translate(_PLAIN_PUNCTUATION))
        except tomllib.TOMLDecodeError:
            hint = 'Write a field a line, such as alpha = 0.08 or alpha = "8%"'
            raise ValueError(f"This is not valid TOML: {error}. {hint}.") from None


def read_item(
    path: Path, encoding: str | None = None
) -> tuple[dict[str, str], dict[str, float], list[str]]:
    """Return the item's name and labels, the fields that the file gives, and any notes."""
    fields: dict[str, Any] = {}
    with naming(path):
        text, notes = decode(data := read_bytes(path))
        if notes and encoding:  # TOML is UTF-8, so the option is only for one that is not
            text, notes = decode(data, encoding)
        for key, value in _parse_toml(text).items():
            name = canonical(key)
            if name not in (*INPUTS, *TEXTS):
                raise ValueError(f"Unknown field {key!r}. {suggest(name, [*INPUTS, *TEXTS])}")
            if name in fields:
                raise ValueError(f"{name} is given twice.")
            fields[name] = str(value) if name in TEXTS else parse_field(name, value)
    return {name: fields.pop(name) for name in TEXTS if name in fields}, fields, notes
