"""Recognising a field's name however it was typed."""

import re
import unicodedata

from spotinv_jax.fields import DESCRIPTIONS

_ALIASES = {
    "κ": "reversion_rate",
    "ŷ": "long_run_price",
    "μ": "mu",
    "σ": "sigma",
    "α": "alpha",
    "ȳ": "y_bar",
    "ybar": "y_bar",
    "reorder_point": "s",
    "order_up_to": "S",
}

RATES = tuple(name for name, field in DESCRIPTIONS.items() if field.percent)
"""The fields that may be written as percentages."""


def canonical(label: str) -> str:
    """Turn, say, ``" Fixed Cost (EUR)"`` into ``"fixed_cost"``. A lone S keeps its case."""
    label = re.sub(r"\(.*\)|\[.*\]|\bin\s*%", "", unicodedata.normalize("NFKC", label))
    name = re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z]{3})(?=[A-Z])", "_", label)).strip("_")
    return name if name == "S" else _ALIASES.get(name.lower(), name.lower())
