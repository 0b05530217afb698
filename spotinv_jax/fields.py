"""Each field of an item, described once. Nothing here imports JAX, so help texts are instant."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

NO_LIMIT = 1e100
"""The capacity that stands for a store without a limit, wherever a number is needed."""


class Field(NamedTuple):
    """One input.

    Attributes
    ----------
    label, meaning
        What a buyer calls it, and a line of help.
    unit
        Its unit, in terms of ``{money}``, ``{quantity}`` and ``{time}``.
    sign, why
        The values that every model allows, and the reason if it is not plain.
    percent
        Whether it may be written as a percentage.
    rate
        The power of "per unit of time" in its unit.
    neutral
        For an optional field, the value that is the same as leaving it out.
    """

    label: str
    meaning: str
    unit: str
    sign: Literal["any", "not negative", "positive"]
    why: str = ""
    percent: bool = False
    rate: float = 0.0
    neutral: float | None = None


_RATE, _PRICE, _CHARGE = "per {time}", "{money} per {quantity}", "{money} per {quantity} per {time}"

DESCRIPTIONS: dict[str, Field] = {
    "mu": Field(
        "price drift", "drift of the price, per unit of time", _RATE, "any", percent=True, rate=1
    ),
    "sigma": Field(
        "volatility",
        "volatility of the price",
        "over one {time}",
        "not negative",
        percent=True,
        rate=0.5,
    ),
    "y_bar": Field("price today", "today's price of one unit", _PRICE, "positive"),
    "alpha": Field(
        "discount rate",
        "discount rate, per unit of time",
        _RATE,
        "positive",
        "without discounting, the total cost is infinite",
        percent=True,
        rate=1,
    ),
    "demand_rate": Field(
        "demand", "units used per unit of time", "{quantity} per {time}", "positive", rate=1
    ),
    "holding_cost": Field(
        "holding cost",
        "cost of storing one unit for one unit of time, without interest",
        _CHARGE,
        "not negative",
        rate=1,
    ),
    "shortage_cost": Field(
        "shortage cost",
        "cost of owing one unit for one unit of time",
        _CHARGE,
        "positive",
        "if shortage is free, no order is ever placed",
        rate=1,
    ),
    "fixed_cost": Field(
        "cost per order",
        "cost of placing one order",
        "{money}",
        "positive",
        "if orders are free, buying is continuous",
    ),
    "stock": Field(
        "stock", "units on hand and on order, less any backlog (default: 0)", "{quantity}", "any"
    ),
    "lead_time": Field(
        "lead time", "time from order to delivery", "{time}", "not negative", neutral=0.0, rate=-1
    ),
    "demand_sd": Field(
        "spread of demand",
        "standard deviation of one unit of time's demand",
        "{quantity} over one {time}",
        "not negative",
        neutral=0.0,
        rate=0.5,
    ),
    "capacity": Field(
        "capacity", "the most that the store holds", "{quantity}", "not negative", neutral=NO_LIMIT
    ),
    "reversion_rate": Field(
        "reversion rate",
        "pull of the log price towards long_run_price, per unit of time",
        _RATE,
        "not negative",
        percent=True,
        neutral=0.0,
        rate=1,
    ),
    # Without a pull any price will do.
    "long_run_price": Field(
        "long-run price", "the price that reversion_rate pulls to", _PRICE, "positive", neutral=1.0
    ),
}

SERVICE_LEVEL = Field(
    "service level",
    "share of demand to meet from the shelf, such as 95%, in place of a shortage cost",
    "",
    "positive",
    percent=True,
)
"""No field of `Params`, but files and flags may give it in place of ``shortage_cost``."""

BOTH_GIVEN = "Give shortage_cost or service_level, but not both: each implies the other."

INPUTS = DESCRIPTIONS | {"service_level": SERVICE_LEVEL}
NEUTRAL = {name: f.neutral for name, f in DESCRIPTIONS.items() if f.neutral is not None}
ALL_FIELDS = tuple(DESCRIPTIONS)
OPTIONAL_FIELDS = tuple(NEUTRAL)
FIELDS = tuple(name for name in ALL_FIELDS if name not in NEUTRAL)
"""The fields that every item has."""


def per_time(fields: Mapping[str, float], length: float) -> dict[str, float]:
    """Return `fields` for a unit of time that is `length` times as long as theirs."""
    return {name: value * length ** INPUTS[name].rate for name, value in fields.items()}
