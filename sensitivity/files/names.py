"""Recognising a field's name however it was typed."""

import re
import unicodedata

from sensitivity._common.constants import YEARS
from spotinv_jax.fields import INPUTS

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

RATES = tuple(name for name, field in INPUTS.items() if field.percent)
"""The fields that may be written as percentages."""

LABELS = ("unit", "currency", "time_unit")
"""The names for an item's units, which only label what is written."""


def time_unit_in(label: str) -> str | None:
    """Return the unit of time that a header such as "Lead time (days)" names, if any."""
    return next((unit for unit in YEARS if re.search(rf"(?i)\b{unit}s?\b", label)), None)


def canonical(label: str) -> str:
    """Turn, say, ``" Fixed Cost (EUR)"`` into ``"fixed_cost"``. A lone S keeps its case."""
    label = re.sub(r"\(.*\)|\[.*\]|\bin\s*%", "", unicodedata.normalize("NFKC", label))
    name = re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z]{3})(?=[A-Z])", "_", label)).strip("_")
    return name if name == "S" else _ALIASES.get(name.lower(), name.lower())
