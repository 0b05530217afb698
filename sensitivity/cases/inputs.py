"""All that a user gives: files, how to read them, and fields that overrule them."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from sensitivity._common.constants import MARKET_FIELDS, SHORTAGE
from sensitivity._common.figures import Labels
from sensitivity.cases import codes
from sensitivity.files.cells.reading import NoSuchSheet, every_table, sheet_names
from sensitivity.files.curves.reading import Curves, read_curves
from sensitivity.files.items.records import Records, read_records
from sensitivity.files.items.single import is_item_file, item_as_records
from sensitivity.files.names import LABELS, canonical, field_for, heading
from sensitivity.files.prices import PriceHistory, read_prices
from sensitivity.files.recipe import Recipe, load_recipe
from sensitivity.files.selection import has_rows, key
from sensitivity.files.supply.forecast import read_forecast
from sensitivity.files.supply.lists import SupplyList, read_supply_list
from sensitivity.files.supply.purchases import PurchaseLog, read_purchases
from sensitivity.files.supply.supplier_terms import SupplierTerms, read_suppliers
from sensitivity.files.units.amounts import Amount, parse_amount
from sensitivity.files.usage import entries
from sensitivity.files.usage.reading import Usage, read_usage
from sensitivity.fits.prices import parse_date
from spotinv_jax.fields import BASIC_FIELDS, BOTH_GIVEN, INPUTS, ITEM_FIELDS, field_names, suggest

T = TypeVar("T")

FILES = {
    "prices": "prices",
    "forward": "curves",
    "curves": "curves",
    "items": "items",
    "targets": "items",
    "usage": "usage",
    "breaks": "breaks",
    "open_orders": "open-orders",
    "forecast": "forecast",
    "suppliers": "suppliers",
    "purchases": "purchases",
}
"""Each file that may be given, and the kind of its recipe."""

# The options that describe a file, and the files of which each needs one.
_DESCRIBES = {
    "since": ("prices",),
    "month_ends": ("prices",),
    "drift": ("prices",),
    "column": ("prices", "forward", "curves"),
    "reverting": ("prices", "forward"),
    "forward_column": ("forward", "curves"),
    "date_order": tuple(FILES),
}


def flag(name: str) -> str:
    """Return the command's name for a keyword of `load`."""
    return f"--{name.replace('_', '-')}"


def field_name(label: str) -> str:
    """Return the field that `label` names, or else the label in the form of a field's name."""
    said = heading(label, INPUTS)
    return said.field if said else canonical(label)


def chosen_fields(
    labels: str | Iterable[str] | None, given: Collection[str] = BASIC_FIELDS
) -> tuple[str, ...]:
    """Read ``mu,y-bar``, ``none``, or ``all`` of those `given`. None gives the market's four."""
    if labels is None:
        return MARKET_FIELDS
    parts = labels.split(",") if isinstance(labels, str) else labels
    names = [field_name(label) for label in parts if label.strip()]
    if names == ["all"]:
        known = {*BASIC_FIELDS, *given}
        if "service_level" in given and "shortage_cost" not in given:
            known.remove("shortage_cost")
        return tuple(name for name in ITEM_FIELDS if name in known)
    return () if names == ["none"] else field_names(names)


@dataclasses.dataclass(frozen=True, eq=False)
class Inputs:
    """The `paths` by their names in `FILES`, the `recipes` by kind, and the options of `load`."""

    paths: Mapping[str, Path]
    recipes: Mapping[str, Recipe]
    stated: Mapping[str, Amount]
    labels: Labels
    mapped: Mapping[str, str]
    as_of: np.datetime64 | None
    where: Mapping[str, object] = dataclasses.field(default_factory=dict)
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    column: str | None = None
    forward_column: str | None = None
    since: str | None = None
    reverting: bool = False
    month_ends: bool = False
    drift: str | None = None

    @classmethod
    def of(cls, **keywords: Any) -> "Inputs":
        """Sort the keywords of `load`, and check those that need no file to be read."""
        given = {name: value for name, value in keywords.items() if value is not None}
        paths = {name: Path(given.pop(name)) for name in FILES if name in given}
        recipes = _by_kind(given.pop("recipes", ()), paths)
        labels = Labels(**{name: str(given.pop(name)) for name in LABELS if name in given})
        mapped = _by_field(given.pop("map", {}))
        as_of = given.pop("as_of", None)
        day = parse_date("--as-of", as_of).astype("datetime64[D]") if as_of else None
        optional = [field.name for field in dataclasses.fields(cls)[6:]]
        options = {name: given.pop(name) for name in optional if name in given}
        for name, files in _DESCRIBES.items():
            if options.get(name) and not paths.keys() & set(files):
                raise ValueError(f"{flag(name)} describes a price file. Give {flag(files[0])}.")
        if options.get("drift", "history") != "history":
            raise ValueError(f"drift is {options['drift']!r}, but must be 'history'. Give mu.")
        return cls(paths, recipes, _amounts(given), labels, mapped, day, **options)

    @property
    def is_table(self) -> bool:
        """Whether the items are the rows of a table, and not one TOML file or some fields."""
        return "items" in self.paths and not is_item_file(self.paths["items"])

    def name(self, file: str) -> str:
        """Return what one of the `FILES` is called, without its folder."""
        return self.paths[file].name

    def items(self) -> Records:
        """Read the items. One item is a table of one row."""
        mapped = {
            name: column
            for name, column in self.mapped.items()
            if name not in entries.ROLES and name not in codes.ROLES
        }
        shared: dict[str, Any] = {"mapped": mapped, "labels": self.labels, "stated": self.stated}
        if self.is_table:
            return self._read(read_records, "items", known=tuple(INPUTS), **shared)
        recipe = None if "targets" in self.paths else self.recipes.get("items")
        path = self.paths.get("items")
        return item_as_records(path, encoding=self.encoding, recipe=recipe, **shared)

    def targets(self, known: tuple[str, ...], labels: Labels) -> Records:
        """Read the targets of a calibration, in the item's units."""
        return self._read(read_records, "targets", known=known, labels=labels)

    def prices(self) -> PriceHistory:
        """Read the price history."""
        return self._read(read_prices, "prices", column=self.column)

    def curves(self, file: str, day: np.datetime64 | None) -> Curves:
        """Read the ``"forward"`` curve or the daily ``"curves"``. One with no date is of `day`."""
        column = self.forward_column or (None if "prices" in self.paths else self.column)
        return self._read(read_curves, file, column=column, as_of=day)

    def usage(self, site: Mapping[str, str] | None = None) -> Usage:
        """Read the record of usage, or just its rows that have the values in `site`."""
        return self._read(
            read_usage,
            "usage",
            column=self.mapped.get("quantity"),
            item=self.mapped.get("item"),
            date=self.mapped.get("date"),
            as_of=self.as_of,
            where={**self._where_for("usage"), **(site or {})},
        )

    def supply_list(self, file: str) -> SupplyList:
        """Read the ``"breaks"`` or the ``"open_orders"``."""
        return self._read(read_supply_list, file, kind=FILES[file])

    def forecast(self) -> Usage:
        """Read the forecast."""
        return self._read(read_forecast, "forecast")

    def suppliers(self) -> SupplierTerms:
        """Read the suppliers' terms."""
        return self._read(read_suppliers, "suppliers")

    def purchases(self) -> PurchaseLog:
        """Read the log of what was really bought."""
        return self._read(read_purchases, "purchases")

    def _read(self, reader: Callable[..., T], file: str, **own: Any) -> T:
        """Call `reader` with the shared options. The sheet is for each workbook that has it."""
        path = self.paths[file]
        options = {
            "decimal": self.decimal,
            "encoding": self.encoding,
            "date_order": self.date_order,
            "where": self._where_for(file),
            "recipe": self.recipes.get(FILES[file]),
        }
        try:
            return reader(path, sheet=self.sheet, **options | own)
        except NoSuchSheet:
            sheets = (name for other in self._tables.values() for name in sheet_names(other))
            if key(self.sheet) not in map(key, sheets):
                raise
            return reader(path, **options | own)

    @property
    def _tables(self) -> dict[str, Path]:
        return {file: path for file, path in self.paths.items() if not is_item_file(path)}

    @functools.cached_property
    def _conditions_met(self) -> dict[str, set[str]]:
        """For each table, the columns of `where` in which some of its rows have the value."""
        met: dict[str, set[str]] = {}
        for file, path in self._tables.items():
            try:
                sheets = every_table(path, self.encoding)
            except (ValueError, OSError):  # its own reader will say so
                sheets = []
            met[file] = {
                column
                for column, value in self.where.items()
                if any(has_rows(sheet, column, str(value)) for sheet in sheets)
            }
        return met

    def _where_for(self, file: str) -> Mapping[str, object]:
        """Return the conditions that some rows of one file meet.

        A condition that no file meets goes to the first, whose reader says what is wrong with it.
        So does a column's number, which means another column in each file.
        """
        if len(self._tables) < 2 or not self.where:
            return self.where
        met = self._conditions_met
        if file == next(iter(met)):
            own = met[file] | (self.where.keys() - set().union(*met.values()))
        else:
            own = {column for column in met[file] if not str(column).strip().isdigit()}
        return {column: value for column, value in self.where.items() if column in own}


def _by_kind(sources: Any, paths: Mapping[str, Path]) -> dict[str, Recipe]:
    """Read the recipes, and refuse one that would go unused."""
    kinds = {FILES[file] for file in paths}
    recipes: dict[str, Recipe] = {}
    for source in [sources] if isinstance(sources, str | Path) else sources:
        recipe = load_recipe(source)
        assert recipe
        if recipe.kind not in kinds:
            raise ValueError(f"{source} is a recipe for {recipe.kind}, but no such file is given.")
        if recipe.kind in recipes:
            raise ValueError(f"Two of the recipes are for {recipe.kind}. Give one.")
        recipes[recipe.kind] = recipe
    return recipes


def _by_field(columns: Mapping[str, str]) -> dict[str, str]:
    """Return the `columns` under the own names of their fields or roles."""
    roles = [*entries.ROLES, *codes.ROLES]
    mapped = {}
    for label, column in columns.items():
        name = canonical(label)
        if name not in roles:
            said = heading(label, INPUTS)
            if not said:
                hint = suggest(name, [*INPUTS, *roles])
                raise ValueError(f"Cannot read --map {label}={column}. {hint}")
            name = said.name
        if name in mapped:
            raise ValueError(f"--map names {name} twice.")
        mapped[name] = column
    return mapped


def _amounts(fields: Mapping[str, Any]) -> dict[str, Amount]:
    amounts = {}
    for label, value in fields.items():
        name = field_for(label)
        if name in amounts:
            raise ValueError(f"{name} is given twice, once as {label}.")
        amounts[name] = parse_amount(name, value)
    if amounts.keys() >= SHORTAGE:
        raise ValueError(BOTH_GIVEN)
    return amounts
