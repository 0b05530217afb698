"""Each field of an item, described once. Nothing here imports JAX, so help texts are instant."""

import dataclasses
import difflib
import functools
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, NamedTuple, get_args

Sign = Literal["any", "not negative", "positive"]

OUTPUTS = ("s", "S", "order_quantity", "cost")
"""What every model gives, and what is differentiated in the fields."""

NO_LIMIT = 1e100
"""Stands for no limit on the store or on an order, wherever a number is needed."""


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
    bounds
        The least and the greatest value allowed.
    typical
        What counts as a large change in it, where the model cannot tell.
    """

    label: str
    meaning: str
    unit: str
    sign: Sign
    why: str = ""
    percent: bool = False
    rate: float = 0.0
    neutral: float | None = None
    bounds: tuple[float, float] = (-math.inf, math.inf)
    typical: float | None = None

    def conditions(self) -> list[tuple[Callable[[Any], Any], str]]:
        """Return each test that a value must pass, and what it asks for in words."""
        low, high = self.bounds
        why = f" ({self.why})" if self.why else ""
        every = (
            (True, lambda x: abs(x) < math.inf, "a finite number"),
            (self.sign == "positive", lambda x: x > 0, f"greater than 0{why}"),
            (self.sign == "not negative", lambda x: x >= 0, f"0 or greater{why}"),
            (low > -math.inf, lambda x: x >= low, f"at least {low:g}"),
            (high < math.inf, lambda x: x <= high, f"at most {high:g}"),
        )
        return [(test, words) for applies, test, words in every if applies]


_RATE = "per {time}"
_PRICE = "{money} per {quantity}"
_CHARGE = "{money} per {quantity} per {time}"

GENERAL_FIELDS: dict[str, Field] = {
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

TERMS = {
    "min_order": Field(
        "minimum order", "the least that may be ordered", "{quantity}", "not negative", neutral=0.0
    ),
    "pack_size": Field(
        "lot size", "orders are whole multiples of this", "{quantity}", "not negative", neutral=0.0
    ),
    "max_order": Field(
        "maximum order",
        "the most that may be ordered on one date",
        "{quantity}",
        "positive",
        neutral=NO_LIMIT,
    ),
}
"""The supplier's terms, which only a `Calendar` takes."""

_FLOW = "{quantity} per {time}"

CONTRACT = {
    "contract_price": Field(
        "contract price", "price of one unit on the contract", _PRICE, "positive", neutral=1.0
    ),
    "contract_min": Field(
        "contract minimum",
        "units per unit of time that are paid for, taken or not (default: 0, an option)",
        _FLOW,
        "not negative",
        neutral=0.0,
        rate=1,
    ),
    "contract_max": Field(
        "contract maximum",
        "the most that may be taken on the contract, per unit of time",
        _FLOW,
        "not negative",
        neutral=0.0,
        rate=1,
    ),
}
"""A contract beside the spot market."""

SUPPLY = {
    "lead_time_sd": Field(
        "spread of the lead time",
        "standard deviation of the lead time",
        "{time}",
        "not negative",
        neutral=0.0,
        rate=-1,
    ),
    "stockout_cost": Field(
        "cost per unit short",
        "paid once for each unit that cannot be met from the shelf",
        _PRICE,
        "not negative",
        neutral=0.0,
    ),
    "shelf_life": Field(
        "shelf life",
        "how long stock keeps: no more is held than that time uses",
        "{time}",
        "positive",
        neutral=NO_LIMIT,
        rate=-1,
    ),
    "truck_size": Field(
        "truck size", "the most that one truck carries", "{quantity}", "positive", neutral=NO_LIMIT
    ),
    "truck_cost": Field(
        "freight per truck",
        "cost of each truck, full or not",
        "{money}",
        "not negative",
        neutral=0.0,
    ),
} | CONTRACT
"""How the goods are supplied. Only a `Calendar` takes these too."""

FIELDS = GENERAL_FIELDS | TERMS | SUPPLY

SERVICE_LEVEL = Field(
    "service level",
    "share of demand to meet from the shelf, such as 95%, in place of a shortage cost",
    "",
    "positive",
    percent=True,
    bounds=(0.0, 1.0),
)

ITEM_FIELDS = FIELDS | {"service_level": SERVICE_LEVEL}
"""Every field of `Params`. No numerical method takes a service level, so `FIELDS` lacks that."""

BOTH_GIVEN = "Give shortage_cost or service_level, but not both: each implies the other."

INPUTS = ITEM_FIELDS | {
    "review_period": Field(
        "review period",
        "time between the dates on which you can order",
        "{time}",
        "positive",
        rate=-1,
    ),
    "contract_volume": Field(
        "contract volume",
        "a fixed volume per unit of time, in place of the contract's minimum and maximum",
        _FLOW,
        "not negative",
        rate=1,
    ),
    "premium": Field("premium", "how much more you pay than the exchange's price", _PRICE, "any"),
}
"""All that files and flags may give."""
NEUTRAL = {name: f.neutral for name, f in GENERAL_FIELDS.items() if f.neutral is not None}
OPTIONAL_FIELDS = tuple(NEUTRAL)
BASIC_FIELDS = {name: field for name, field in FIELDS.items() if field.neutral is None}
"""The fields that every item has."""


def per_time(fields: Mapping[str, float], length: float) -> dict[str, float]:
    """Return `fields` for a unit of time that is `length` times as long as theirs."""
    return {name: value * length ** INPUTS[name].rate for name, value in fields.items()}


def field(
    default: Any = dataclasses.MISSING,
    *,
    sign: Sign = "any",
    bounds: tuple[float | None, float | None] = (None, None),
    typical: float | None = None,
    meaning: str = "",
    unit: str = "",
) -> Any:
    """Declare a field of your own in a subclass of `Params`, with the values that it allows.

    A plain ``decay: float = 0.0`` declares one too, which may be any finite number. Declaring
    one of the built-in fields again replaces its sign.

    Parameters
    ----------
    default
        Its value if it is not given. Without one, it must be given.
    sign
        ``"any"``, ``"not negative"`` or ``"positive"``.
    bounds
        The least and the greatest value, both allowed. None is no bound.
    typical
        A large change in it, which sizes the steps of `hessian` and `calibrate`. By default
        that is its own value, or 1 if that is zero.
    meaning, unit
        Words for whoever reads the class.

    Returns
    -------
    dataclasses.Field
        To be assigned in the body of the class.

    Raises
    ------
    ValueError
        If `sign` is unknown, `bounds` allow no value, or `typical` is not positive.
    """
    if sign not in get_args(Sign):
        raise ValueError(f"Unknown sign {sign!r}. {suggest(sign, get_args(Sign))}")
    low = -math.inf if bounds[0] is None else bounds[0]
    high = bounds[1]
    high = math.inf if high is None else high
    if not (low if sign == "any" else max(low, 0)) < high:
        raise ValueError(f"bounds are {bounds}, which leave no range for a sign of {sign!r}.")
    if typical is not None and not 0 < typical < math.inf:
        raise ValueError(f"typical is {typical}, but must be finite and greater than 0.")
    described = Field("", meaning, unit, sign, bounds=(low, high), typical=typical)
    return dataclasses.field(default=default, metadata={Field: described})


def _describe(kind: type) -> dict[str, Field]:
    if "__dataclass_fields__" not in vars(kind) and inspect.get_annotations(kind):
        raise TypeError(
            f"{kind.__name__} declares fields, but is no dataclass. Put "
            "@dataclasses.dataclass(frozen=True, kw_only=True) above it."
        )
    found = {}
    for each in dataclasses.fields(kind):
        # A subclass may have a field of its own that shares its name with one of these.
        is_own = each.name in (*SUPPLY, "service_level") and each.default is not None
        built_in = None if is_own else ITEM_FIELDS.get(each.name)
        described = each.metadata.get(Field) or built_in or Field("", "", "", "any")
        found[each.name] = described._replace(label=described.label or each.name)
    return found


fields_of: Callable[[type], dict[str, Field]] = functools.cache(_describe)
"""Describes every field of `Params`, or of a subclass, in order."""


def suggest(name: object, choices: Iterable[str]) -> str:
    """Finish an error about an unknown name with the likeliest known one."""
    choices = list(choices)
    close = difflib.get_close_matches(str(name), choices, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(choices)}."


def field_names(
    names: str | Iterable[str], known: Mapping[str, Field] = ITEM_FIELDS
) -> tuple[str, ...]:
    """Return `names` as a tuple, checked to be distinct and among the `known` fields."""
    chosen = (names,) if isinstance(names, str) else tuple(names)
    for name in chosen:
        if name not in known:
            raise ValueError(f"Unknown field {name!r}. {suggest(name, known)}")
        if chosen.count(name) > 1:
            raise ValueError(f"The field {name!r} is named twice.")
    return chosen


def check_output(name: str) -> str:
    """Return `name`, checked to be one of the `OUTPUTS`."""
    if name not in OUTPUTS:
        raise ValueError(f"Unknown output {name!r}. {suggest(name, OUTPUTS)}")
    return name
