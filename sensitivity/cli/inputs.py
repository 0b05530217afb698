"""Putting an item together from a file and flags, remembering where each value came from."""

import argparse
import dataclasses
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from sensitivity._common.constants import MARKET_FIELDS
from sensitivity._common.figures import Labels, percent
from sensitivity.cli.console import note
from sensitivity.cli.options import flag
from sensitivity.files.item import parse_field, read_item
from sensitivity.files.names import LABELS, canonical
from spotinv_jax import PAPER_EXAMPLE, Params
from spotinv_jax.extend import DEFAULT_RESOLUTION, check_resolution, get_model
from spotinv_jax.fields import BASIC_FIELDS, BOTH_GIVEN, FIELDS, field_names

SHORTAGE = {"shortage_cost", "service_level"}


@dataclasses.dataclass
class Given:
    """The fields that are known so far, the source of each, and the item's name and labels."""

    values: dict[str, float] = dataclasses.field(default_factory=dict)
    sources: dict[str, str] = dataclasses.field(default_factory=dict)
    texts: dict[str, str] = dataclasses.field(default_factory=dict)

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

    def require(self, supplied_later: Collection[str] = ()) -> None:
        """Raise unless every field is known. Only the stock has a default."""
        self.offer({"stock": 0.0}, "default")
        known = {*self.values, *supplied_later}
        known |= SHORTAGE if SHORTAGE & known else set()
        if missing := [name for name in BASIC_FIELDS if name not in known]:
            raise ValueError(
                f"Missing {', '.join(missing)}. Give {'it' if len(missing) == 1 else 'them'} in "
                f"the file, or with {', '.join(map(flag, missing))}."
                + " A service_level will do for the shortage_cost."
                * ("shortage_cost" in missing)
            )

    def params(self, args: argparse.Namespace, **others: Any) -> Params:
        """Return the complete item, with `others` in place of what was given."""
        self.require(others)
        fields = {name: value for name, value in self.values.items() if name in FIELDS}
        if "shortage_cost" not in fields | others:
            fields["shortage_cost"] = self._implied_cost(others | fields, model_options(args))
        return Params(**fields | others)

    def _implied_cost(self, fields: dict[str, Any], options: dict[str, Any]) -> float:
        from sensitivity.decisions.service import with_service_level

        if not get_model(options["model"]).exact:
            raise ValueError("service_level is for the 'optimal' model. Give a shortage_cost.")
        level, item = self.values["service_level"], Params(**fields, shortage_cost=None)
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            cost = with_service_level(item, level, resolution=options["resolution"]).shortage_cost
        note(*(str(warning.message) for warning in caught))
        self.sources["shortage_cost"] = (
            f"implied by {percent(level)} service{', at mu = 0' * bool(caught)}"
        )
        return cost


def is_item_file(path: Path) -> bool:
    """Whether `path` is one item, not a table."""
    return ".toml" in (suffix.lower() for suffix in path.suffixes)


def gather(args: argparse.Namespace, file: Path | None, skip: Collection[str] = ()) -> Given:
    """Read the flags, but for those in `skip`, then the item file for what they leave open."""
    given = Given(texts={n: getattr(args, n) for n in LABELS if getattr(args, n, None)})
    flags = {
        name: parse_field(name, text) for name, text in args.fields.items() if name not in skip
    }
    if args.fields.keys() >= SHORTAGE:
        raise ValueError(BOTH_GIVEN)
    given.offer(flags, "command line")
    if file is not None:
        texts, fields, notes = read_item(file, args.encoding)
        note(*notes)
        given.texts = texts | given.texts
        given.offer(fields, file.name)
    return given


def gather_or_example(
    args: argparse.Namespace, file: Path | None, skip: Collection[str] = ()
) -> Given:
    """Like `gather`, but with no file and no flags at all, take the paper's example."""
    given = gather(args, file, skip)
    if file is None and not given.values:
        given.offer(PAPER_EXAMPLE.given(), "the paper's example")
        note("No item was given, so this is the paper's example.")
    return given


def model_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the model and the resolution, checked, as keyword arguments."""
    resolution = DEFAULT_RESOLUTION if args.resolution is None else args.resolution
    model = get_model("optimal" if args.model is None else args.model)
    return {"model": model.name, "resolution": check_resolution(resolution)}


def field_list(text: str | None, given: Collection[str] = BASIC_FIELDS) -> tuple[str, ...]:
    """Read ``mu,y-bar``, ``none``, or ``all`` of those `given`. None gives the market's four."""
    if text is None:
        return MARKET_FIELDS
    names = [canonical(name) for name in text.split(",") if name.strip()]
    if names == ["all"]:
        return tuple(name for name in FIELDS if name in BASIC_FIELDS or name in given)
    return () if names == ["none"] else field_names(names)


def current_rule(text: str | None) -> tuple[float, float] | None:
    """Read ``--current-rule s,S``."""
    if text is None:
        return None
    if text.count(",") != 1:
        raise ValueError(f"Cannot read --current-rule {text}. Write it as s,S, as in 50,200.")
    s, S = map(parse_field, "sS", text.split(","))
    if s >= S:
        raise ValueError(f"In --current-rule, s is {s:g} and S is {S:g}, but s must be below S.")
    return s, S
