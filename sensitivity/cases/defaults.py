"""What is assumed of the fields that an item leaves open."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from sensitivity._common.constants import REVERSION, SHORTAGE
from sensitivity.files.units.amounts import SHARE

INTEREST_ON_TOP = (
    "The holding cost is read as a share of today's price, for storage alone. Interest (alpha) "
    "comes on top, so take it out if the share includes it."
)
NO_PRICE = "The holding cost is a share of the price, so the item needs one y_bar."
IN_YEARS = "No time_unit is given, so rates and times without a unit are taken to be in years."

_STEADY = (
    "No market is given, so the price is taken to be steady. Give --prices, --forward, or mu "
    "and sigma, to change that."
)
_NO_DRIFT = "No drift is given, so the price is taken to have none."
_WAITING = (
    "There is a cost for each unit short, and none for the time that it waits. That is taken to "
    "cost as much as carrying the unit. A shortage_cost or a service_level changes it."
)


class Assumption(NamedTuple):
    """Some `fields`, how a report names their `source`, and what the user is told."""

    fields: dict[str, float]
    source: str
    notes: tuple[str, ...] = ()


def priced_holding(fields: Mapping[str, float]) -> dict[str, float]:
    """Return the holding cost in money, if it is a share of a price that is known."""
    if not fields.keys() >= {SHARE, "y_bar"}:
        return {}
    return {"holding_cost": fields[SHARE] * fields["y_bar"]}


def assumed(fields: Mapping[str, float]) -> Iterator[Assumption]:
    """Yield what is assumed beside these `fields`."""
    known = fields.keys()
    if "stock" not in known:
        yield Assumption({"stock": 0.0}, "default")
    if not known & {"mu", "sigma", *REVERSION}:
        yield Assumption({"mu": 0.0, "sigma": 0.0}, "assumed: a steady price", (_STEADY,))
    elif "sigma" in known and "mu" not in known:
        yield Assumption({"mu": 0.0}, "assumed: no drift", (_NO_DRIFT,))
    if known >= {"stockout_cost", "holding_cost", "alpha", "y_bar"} and not known & SHORTAGE:
        # With a cost much below that of carrying, a backlog would be a cheap loan.
        carrying = fields["holding_cost"] + fields["alpha"] * fields["y_bar"]
        yield Assumption({"shortage_cost": carrying}, "assumed: that of carrying", (_WAITING,))
