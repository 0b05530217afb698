"""Putting an item together from a file and flags, remembering where each value came from."""

import argparse
import dataclasses
import datetime
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sensitivity._common.constants import MARKET_FIELDS, REVERSION, SHORTAGE
from sensitivity._common.figures import Labels, percent
from sensitivity.cli.console import note, show_reading
from sensitivity.cli.options import flag
from sensitivity.cli.reading import recipe_for
from sensitivity.files.items.doubts import doubts
from sensitivity.files.items.seasons import Season, parse_season, season_notes
from sensitivity.files.items.single import settle_item
from sensitivity.files.names import LABELS, canonical, heading
from sensitivity.files.reading import Doubt
from sensitivity.files.supply.supply import NO_SUPPLY, Supply
from sensitivity.files.units.amounts import SHARE, Amount, parse_amount, settle
from sensitivity.files.usage.entries import ROLES
from sensitivity.market.setting import PLANS_ARE_OPTIMAL, Dated, Setting, needs_plan, on_calendar
from sensitivity.market.supplied import fields_from
from spotinv_jax import PAPER_EXAMPLE, Params
from spotinv_jax.extend import DEFAULT_RESOLUTION, check_resolution, get_model
from spotinv_jax.fields import BASIC_FIELDS, BOTH_GIVEN, FIELDS, INPUTS, field_names, suggest

STEADY = (
    "No market is given, so the price is taken to be steady. Give --prices, --forward, or mu "
    "and sigma, to change that."
)
INTEREST_ON_TOP = (
    "The holding cost is read as a share of today's price, for storage alone. Interest (alpha) "
    "comes on top, so take it out if the share includes it."
)


@dataclasses.dataclass
class Given:
    """The fields that are known so far, the source of each, and the item's name and labels.

    `share` is a holding cost that was given as a share of the price, and waits for that. `dated`
    is set by `params`, for an item that gets a plan.
    """

    values: dict[str, float] = dataclasses.field(default_factory=dict)
    sources: dict[str, str] = dataclasses.field(default_factory=dict)
    texts: dict[str, str] = dataclasses.field(default_factory=dict)
    share: float | None = None
    season: Season | None = None
    setting: Setting = dataclasses.field(default_factory=Setting)
    dated: Dated | None = None
    supply: Supply = NO_SUPPLY
    told: set[str] = dataclasses.field(default_factory=set)

    def tell(self, *lines: str) -> None:
        """Pass on those notes that were not passed on before."""
        note(*(line for line in lines if line not in self.told))
        self.told.update(lines)

    @property
    def labels(self) -> Labels:
        """The names of the item's units."""
        return Labels(**{name: text for name, text in self.texts.items() if name in LABELS})

    def offer(self, values: Mapping[str, float], source: str) -> None:
        """Take those of `values` that are not known yet. A service level is a shortage cost."""
        if values.keys() >= SHORTAGE:
            raise ValueError(BOTH_GIVEN)
        known = self.values.keys() | (SHORTAGE if SHORTAGE & self.values.keys() else set())
        for name in (name for name in values if name not in known):
            self.values[name], self.sources[name] = values[name], source

    def number(self, name: str, text: str) -> float:
        """Read one more value of a field, such as an end of a range, in the item's units."""
        values, done = settle({name: parse_amount(name, text)}, self.labels)
        if done.labels.time_unit != self.labels.time_unit:
            self.texts["time_unit"] = done.labels.time_unit
            note(
                "No time_unit is given, so rates and times without a unit are taken to be in years."
            )
        return values[SHARE] * self._price() if SHARE in values else values[name]

    def _price(self) -> float:
        if "y_bar" not in self.values:
            raise ValueError(
                "The holding cost is a share of the price, so the item needs one y_bar."
            )
        return self.values["y_bar"]

    def price_the_holding(self) -> None:
        """Turn a holding cost that is a share of the price into money."""
        if self.share is not None:
            self.values["holding_cost"] = self.share * self._price()
            self.sources["holding_cost"] += f": {percent(self.share)} of the price"
            self.share = None
            note(INTEREST_ON_TOP)

    def require(self, supplied_later: Collection[str] = ()) -> None:
        """Raise unless every field is known. Only the stock and the market have defaults."""
        self.offer({"stock": 0.0}, "default")
        known = {*self.values, *supplied_later, *["holding_cost"] * (self.share is not None)}
        if not known & {"mu", "sigma", *REVERSION} and "y_bar" in known:
            self.offer({"mu": 0.0, "sigma": 0.0}, "assumed: a steady price")
            known |= self.values.keys()
            note(STEADY)
        elif "sigma" in known and "mu" not in known:
            self.offer({"mu": 0.0}, "assumed: no drift")
            known.add("mu")
            note("No drift is given, so the price is taken to have none.")
        known |= SHORTAGE if known & {*SHORTAGE, "stockout_cost"} else set()
        if missing := [name for name in BASIC_FIELDS if name not in known]:
            raise ValueError(
                f"Missing {', '.join(missing)}. Give {'it' if len(missing) == 1 else 'them'} in "
                f"the file, or with {', '.join(map(flag, missing))}."
                + " A service_level will do for the shortage_cost."
                * ("shortage_cost" in missing)
            )

    def params(self, args: argparse.Namespace, **others: Any) -> Params:
        """Return the complete item, with `others` in place of what was given."""
        self._take_from_supply()
        self.require(others)
        self.price_the_holding()
        if not SHORTAGE & {*self.values, *others}:
            from sensitivity.decisions.service import WAITING, waiting_cost

            self.offer(
                {"shortage_cost": waiting_cost(self.values | others)}, "assumed: that of carrying"
            )
            note(WAITING)
        note(*doubts(self.values, self.labels).values())
        fields = {name: value for name, value in self.values.items() if name in FIELDS}
        if needs_plan([*self.values, *others], self.season, self.supply):
            if not get_model(model_options(args)["model"]).exact:
                raise ValueError(PLANS_ARE_OPTIMAL)
            item = Params(**{"shortage_cost": 1.0} | fields | others)
            self.dated = on_calendar(
                item, self.values, self.season, self.setting, self.labels, self.supply
            )
            self.tell(*self.dated.notes)
        if "shortage_cost" not in fields | others:
            fields["shortage_cost"] = self._implied_cost(others | fields, model_options(args, self))
        return Params(**fields | others)

    @property
    def is_planned(self) -> bool:
        """Whether the item is ordered on dates."""
        return needs_plan(self.values, self.season, self.supply)

    def _take_from_supply(self) -> None:
        """Take the demand from any forecast, and count the open orders in the stock, once."""
        if not self.supply:
            return
        day = np.datetime64(datetime.date.today()) if self.setting.day is None else self.setting.day
        changes = fields_from(self.supply, self.values, self.labels, day)
        self.values |= changes
        if "demand_rate" in changes:
            self.sources["demand_rate"] = "the forecast's mean"
        if "stock" in changes:
            self.sources["stock"] = "on hand, and the open orders"
            on_order = sum(self.supply.quantities_due(self.labels))
            self.supply = dataclasses.replace(self.supply, on_order=on_order)

    def _implied_cost(self, fields: dict[str, Any], options: dict[str, Any]) -> float:
        from sensitivity.decisions.service import with_service_level

        level, item = self.values["service_level"], Params(**fields, shortage_cost=None)
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            cost = with_service_level(item, level, **options).shortage_cost
        self.tell(*(str(warning.message) for warning in caught))
        self.sources["shortage_cost"] = (
            f"implied by {percent(level)} service{', at mu = 0' * bool(caught)}"
        )
        return cost


def flagged(
    args: argparse.Namespace, skip: Collection[str] = ()
) -> tuple[dict[str, Amount], Labels]:
    """Return the fields and the labels that the flags give, but for the fields in `skip`."""
    if args.fields.keys() >= SHORTAGE:
        raise ValueError(BOTH_GIVEN)
    amounts = {name: parse_amount(name, x) for name, x in args.fields.items() if name not in skip}
    return amounts, Labels(**{name: getattr(args, name, None) or "" for name in LABELS})


def flagged_amount(option: str, text: str | None, like: str = "fixed_cost") -> Amount | None:
    """Read the value of an option, in units such as those of the field that it is `like`."""
    try:
        return None if text is None else parse_amount(like, text)
    except ValueError as error:
        raise ValueError(str(error).replace(like, option)) from None


def mapping(args: argparse.Namespace, usage: bool = False) -> dict[str, str]:
    """Read ``--map``: the columns of the item's fields, or else those of the `usage`."""
    mapped = {}
    for text in getattr(args, "map", ()):
        label, equals, column = text.partition("=")
        said, name = heading(label, INPUTS), canonical(label)
        name = said.name if said else name
        if not equals or not (said or name in ROLES):
            known = suggest(name, [*INPUTS, *ROLES]) if equals else 'Write it as "y_bar=Unit cost".'
            raise ValueError(f"Cannot read --map {text}. {known}")
        if name in mapped:
            raise ValueError(f"--map names {name} twice.")
        mapped[name] = column
    return {name: column for name, column in mapped.items() if (name in ROLES) == usage}


def gather(args: argparse.Namespace, file: Path | None, skip: Collection[str] = ()) -> Given:
    """Read the flags, but for those in `skip`, then the item file for what they leave open."""
    flags, labels = flagged(args, skip)
    recipe = recipe_for(args, "items") if file and args.command != "calibrate" else None
    values, texts, supply, reading = settle_item(
        file, args.encoding, mapping(args), labels, flags, recipe
    )
    given = Given(values, texts=texts, supply=supply)
    for name in ("holding_cost" if name == SHARE else name for name in given.values):
        given.sources[name] = file.name if file and name not in flags else "command line"
    given.share = given.values.pop(SHARE, None)
    if "holding_cost" in skip:
        given.share = None
    if season := getattr(args, "season", None) or texts.get("season"):
        given.season = parse_season(season)
        note(*season_notes(given.season))
    if file:  # keys that are the fields' own names, with bare numbers, need no table
        show_reading(reading, any(x.column != x.field or x.unit for x in reading.columns))
    else:
        note(*reading.notes, *map(Doubt, reading.doubts))
    return given


def gather_or_example(
    args: argparse.Namespace, file: Path | None, skip: Collection[str] = ()
) -> Given:
    """Like `gather`, but with no file and no flags at all, take the paper's example."""
    given = gather(args, file, skip)
    if file is None and not given.sources:
        given.offer(PAPER_EXAMPLE.given(), "the paper's example")
        note("No item was given, so this is the paper's example.")
    return given


def model_options(args: argparse.Namespace, given: Given | None = None) -> dict[str, Any]:
    """Return the model, which may be the item's calendar, and the resolution, as keywords."""
    resolution = DEFAULT_RESOLUTION if args.resolution is None else args.resolution
    model = get_model("optimal" if args.model is None else args.model)
    chosen = given.dated.calendar if given and given.dated else model.name
    return {"model": chosen, "resolution": check_resolution(resolution)}


def field_name(label: str) -> str:
    """Return the field that `label` names, or else the label in the form of a field's name."""
    return said.field if (said := heading(label, INPUTS)) else canonical(label)


def field_list(text: str | None, given: Collection[str] = BASIC_FIELDS) -> tuple[str, ...]:
    """Read ``mu,y-bar``, ``none``, or ``all`` of those `given`. None gives the market's four."""
    if text is None:
        return MARKET_FIELDS
    names = [field_name(name) for name in text.split(",") if name.strip()]
    if names == ["all"]:
        return tuple(name for name in FIELDS if name in BASIC_FIELDS or name in given)
    return () if names == ["none"] else field_names(names)


def current_rule(text: str | None, given: Given) -> tuple[float, float] | None:
    """Read ``--current-rule s,S``."""
    if text is None:
        return None
    if text.count(",") != 1:
        raise ValueError(f"Cannot read --current-rule {text}. Write it as s,S, as in 50,200.")
    s, S = map(given.number, "sS", text.split(","))
    if s >= S:
        raise ValueError(f"In --current-rule, s is {s:g} and S is {S:g}, but s must be below S.")
    return s, S
