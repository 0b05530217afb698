"""Bringing an item's numbers to one unit of time, one of quantity and one of money."""

import dataclasses
import functools
from collections.abc import Mapping

from sensitivity._common.figures import Labels
from sensitivity.files.units import words
from sensitivity.files.units.parsing import Dimension, Unit, UnitError, money_in


@dataclasses.dataclass(frozen=True)
class Conversion:
    """An item's units, how they were chosen, and each of its fields' factors into them."""

    labels: Labels
    factors: dict[str, float]
    notes: tuple[str, ...]


def convert(units: Mapping[str, Unit], labels: Labels, one_time: bool = False) -> Conversion:
    """Choose what `labels` leave open from the `units` of the fields, and convert to that.

    With no unit of time, bare rates are per year. But with `one_time`, where all the rates that
    name a unit of time name the same one, everything is in that.

    Raises
    ------
    UnitError
        If two units cannot be converted, or if a bare number could be in either.
    """
    return _convert(tuple(units.items()), labels, one_time)


@functools.lru_cache(maxsize=1024)
def _convert(pairs: tuple[tuple[str, Unit], ...], labels: Labels, one_time: bool) -> Conversion:
    units, notes = dict(pairs), []
    timed = {name: unit for name, unit in pairs if unit.time}
    if timed and not labels.time_unit:
        rates = {(x.time, x.years) for name, x in timed.items() if Dimension.of(name).rate > 0}
        time, years = rates.pop() if one_time and len(rates) == 1 else ("year", 1)
        labels = dataclasses.replace(labels, time_unit=time)
        if labels.years != years:
            labels = dataclasses.replace(labels, time_unit="year")
        if time != "year" or any(Dimension.of(n).rate and not x.time for n, x in pairs):
            notes.append(
                f"No time_unit is given, so rates and times without a unit are taken to be "
                f"{labels.per_time} and in {labels.time_unit}s. --time-unit changes that."
            )
    labels = dataclasses.replace(labels, unit=labels.unit or _quantity_of(units))
    money = {name: x for name, x in pairs if Dimension.of(name).money and not x.share}
    labels, common = _money_of(money, labels, one_time)
    known = (
        labels if _measure(labels.unit) else dataclasses.replace(labels, unit=_quantity_of(units))
    )
    factors = {n: factor(n, x, known) / (common if n in money else 1) for n, x in pairs}
    return Conversion(labels, factors, tuple(notes))


def factor(name: str, unit: Unit, labels: Labels) -> float:
    """Return what puts a number in `unit` into the units `labels`, for the field `name`."""
    dimension, found = Dimension.of(name), unit.scale
    if unit.time:
        if labels.years is None:
            raise UnitError(
                f"{name} is in {unit.time}s, which cannot be converted to the time_unit "
                f"{labels.time_unit!r}. Choose a year, quarter, month, week, day or hour."
            )
        found *= (labels.years / unit.years) ** dimension.rate
    own, wanted = _measure(unit.quantity), _measure(labels.unit)
    if own and wanted and not unit.share:
        if own[0] != wanted[0]:
            raise UnitError(
                f"{name} is in {own[1]}, which cannot be converted to {wanted[1]}. Give all "
                "quantities and prices in one of them."
            )
        found *= (own[2] / wanted[2]) ** dimension.quantity
    currency, size = money_in(labels.currency.casefold()) or ("", 1)
    if unit.money and not _same_currency(unit.money, currency):
        raise UnitError(
            f"{name} is in {unit.money}, but the item is in {currency}. Use one currency."
        )
    return found / (size if unit.money else 1)


def _measure(name: str) -> tuple[str, str, float] | None:
    return words.QUANTITIES.get(name.strip().casefold())


def _same_currency(a: str, b: str) -> bool:
    shared = b in words.SHARED_SIGNS.get(a, ()) or a in words.SHARED_SIGNS.get(b, ())
    return a == b or shared or bool({a, b} & {"", "cents"})


def _quantity_of(units: Mapping[str, Unit]) -> str:
    """Return the unit of the demand, or else the first that is named."""
    named = {name: unit.quantity for name, unit in units.items() if unit.quantity}
    bare = [
        n for n, x in units.items() if Dimension.of(n).quantity and not x.quantity and not x.share
    ]
    if bare and len(kinds := sorted(set(named.values()))) > 1:
        raise UnitError(
            f"Quantities are in {' and in '.join(kinds)}, so {bare[0]} could be in either. Give "
            "it a unit, or say with --unit what a bare number is in."
        )
    return named.get("demand_rate") or next(iter(named.values()), "")


def _money_of(units: Mapping[str, Unit], labels: Labels, as_written: bool) -> tuple[Labels, float]:
    """Return the labels with their currency, and any scale that all sums share and so keep."""
    if labels.currency or not units:
        return labels, 1.0
    scales, named = {x.scale for x in units.values()}, [x.money for x in units.values() if x.money]
    if as_written and len(scales) == 1 and scales != {1}:
        return labels, scales.pop()
    cents = [name for name, unit in units.items() if unit.money and unit.scale == 0.01]
    if cents and len(named) == len(cents) < len(units):
        bare = next(name for name, unit in units.items() if not unit.money)
        raise UnitError(
            f"{cents[0]} is in cents or pence, so {bare} may be too. Give it a unit, or say with "
            "--currency what a bare sum is in."
        )
    return dataclasses.replace(labels, currency=next((x for x in named if x != "cents"), "")), 1.0
