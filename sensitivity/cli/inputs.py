"""Putting an item together from a file and flags, remembering where each value came from."""

import argparse
import dataclasses
from collections.abc import Collection
from pathlib import Path
from typing import Any

from sensitivity.cli.arguments import flag
from sensitivity.cli.console import note
from sensitivity.files.item import parse_field, read_item
from sensitivity.files.names import canonical
from sensitivity.items import MARKET_FIELDS
from spotinv_jax.domain import field_names
from spotinv_jax.fields import ALL_FIELDS, FIELDS
from spotinv_jax.models import DEFAULT_RESOLUTION, check_resolution, get_model
from spotinv_jax.params import PAPER_EXAMPLE, Params


@dataclasses.dataclass
class Given:
    """The fields that are known so far, and the source of each."""

    values: dict[str, float] = dataclasses.field(default_factory=dict)
    sources: dict[str, str] = dataclasses.field(default_factory=dict)
    name: str | None = None

    def offer(self, values: dict[str, float], source: str) -> None:
        """Take those of `values` that are not known yet."""
        for name in values.keys() - self.values.keys():
            self.values[name], self.sources[name] = values[name], source

    def require(self, supplied_later: Collection[str] = ()) -> None:
        """Raise unless every field is known. Only the stock has a default."""
        self.offer({"stock": 0.0}, "default")
        if missing := [name for name in FIELDS if name not in (*self.values, *supplied_later)]:
            raise ValueError(
                f"Missing {', '.join(missing)}. Give {'it' if len(missing) == 1 else 'them'} in "
                f"the file, or with {', '.join(map(flag, missing))}."
            )

    def params(self, **others: Any) -> Params:
        """Return the complete item, with `others` in place of what was given."""
        self.require(others)
        return Params(**self.values | others)


def is_item_file(path: Path) -> bool:
    """Whether `path` is one item, not a table."""
    return ".toml" in (suffix.lower() for suffix in path.suffixes)


def gather(flags: dict[str, str], file: Path | None, encoding: str | None = None) -> Given:
    """Read the flags, then the item file for what they leave open."""
    given = Given()
    given.offer({name: parse_field(name, text) for name, text in flags.items()}, "command line")
    if file is not None:
        given.name, fields, notes = read_item(file, encoding)
        note(*notes)
        given.offer(fields, file.name)
    return given


def gather_or_example(
    flags: dict[str, str], file: Path | None, encoding: str | None = None
) -> Given:
    """Like `gather`, but with no file and no flags at all, take the paper's example."""
    given = gather(flags, file, encoding)
    if file is None and not flags:
        given.offer(PAPER_EXAMPLE.given(), "the paper's example")
        note("No item was given, so this is the paper's example.")
    return given


def model_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the model and the resolution, checked, as keyword arguments."""
    resolution = DEFAULT_RESOLUTION if args.resolution is None else args.resolution
    model = get_model("optimal" if args.model is None else args.model)
    return {"model": model.name, "resolution": check_resolution(resolution)}


def field_list(text: str | None, given: Collection[str] = FIELDS) -> tuple[str, ...]:
    """Read ``mu,y-bar``, ``none``, or ``all`` of those `given`. None gives the market's four."""
    if text is None:
        return MARKET_FIELDS
    names = [canonical(name) for name in text.split(",") if name.strip()]
    if names == ["all"]:
        return tuple(name for name in ALL_FIELDS if name in FIELDS or name in given)
    return () if names == ["none"] else field_names(names)
