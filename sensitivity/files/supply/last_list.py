"""Reading back the JSON of an earlier order list."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from sensitivity.files.text import decode, naming, read_bytes

KIND = "spotinv orders"
VERSION = 1
_NEEDED = "stock", "y_bar", "mu", "sigma", "demand_rate", "holding_cost"


class LastList(NamedTuple):
    """Its day, its ``orders`` by their keys, and the keys of the rows that it left out."""

    day: str
    orders: dict[str, dict[str, Any]]
    not_planned: set[str]


def read_last_list(path: Path) -> LastList:
    """Read such a file, or raise `ValueError`."""
    with naming(path):
        try:
            data = json.loads(decode(read_bytes(path))[0])
        except json.JSONDecodeError as error:
            raise ValueError(f"This is not valid JSON: {error}.") from None
        if not isinstance(data, dict) or data.get("kind") != KIND:
            raise ValueError("This is no order list. Give the JSON that spotinv orders wrote.")
        if data.get("version") != VERSION:
            raise ValueError(
                f"This list has version {data.get('version', 'none')}, and only version {VERSION} "
                "can be read. Upgrade spotinv."
            )
        try:
            for entry in data["orders"]:
                numbers = [entry["order_now"], *(entry["params"][name] for name in _NEEDED)]
                tables = all(isinstance(entry[name], dict) for name in ("calendar", "labels"))
                if not (tables and all(isinstance(x, int | float) for x in numbers)):
                    raise TypeError
            orders = {entry["key"]: entry for entry in data["orders"]}
            return LastList(str(data["as_of"]), orders, {x["key"] for x in data["not_planned"]})
        except (KeyError, TypeError):
            raise ValueError("This order list is not whole. Was it edited?") from None
