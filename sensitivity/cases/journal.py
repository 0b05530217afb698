"""What an answer rests on: its day, the files that were read, and what was assumed or doubted.

Everything that enters a journal is also said on the logger ``"spotinv"``, where the command hears
it. Doubts are warnings, so Python prints them even if logging was never set up.
"""

import copy
import dataclasses
import logging
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sensitivity._common.figures import examples
from sensitivity.files.reading import Doubt, Reading, doubts_section

_LOGGER = logging.getLogger("spotinv")
_NAMED_ITEMS = 20


def tell(*lines: str) -> None:
    """Say something that is no part of a result."""
    for line in lines:
        if isinstance(line, Doubt):
            _LOGGER.warning("Warning: %s", line)
        else:
            _LOGGER.info("%s", line)


@dataclasses.dataclass
class Journal:
    """The `day` of a decision, the `paths` of its inputs, and what was found in them."""

    day: np.datetime64 = dataclasses.field(default_factory=lambda: np.datetime64("NaT", "D"))
    paths: tuple[Path, ...] = ()
    readings: tuple[Reading, ...] = ()
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    def note(self, *lines: str) -> None:
        """Keep and say each line that is new."""
        known = {*self.notes, *self.doubts}
        new = [line for line in dict.fromkeys(lines) if line not in known]
        self.doubts += tuple(str(line) for line in new if isinstance(line, Doubt))
        self.notes += tuple(line for line in new if not isinstance(line, Doubt))
        tell(*new)

    def enter(self, reading: Reading | None, with_columns: bool = True) -> None:
        """Keep and say how a file was read."""
        assert reading
        self.readings += (reading,)
        tell(*([reading.as_text()] if with_columns else reading.notes))
        self.note(*map(Doubt, reading.doubts))

    def continued(self, *lines: str) -> "Journal":
        """Return a copy with more lines, so that one result's do not reach the next."""
        journal = copy.copy(self)
        journal.note(*lines)
        return journal

    def as_json(self) -> dict[str, Any]:
        """Return the doubts and the readings as data."""
        return {"doubts": self.doubts, "readings": [x.as_json() for x in self.readings]}

    def leading(self, parts: Iterable[object]) -> str:
        """Return any doubts and then the `parts` of a result, with blank lines between."""
        texts = map(str, [doubts_section(self.doubts), *parts])
        return "\n\n".join(filter(None, texts))


def by_items(said: Mapping[str, Sequence[str]]) -> list[str]:
    """Return once each line that was `said` of some items, naming them unless it was of all."""
    items: dict[str, list[str]] = {}
    for item, lines in said.items():
        for line in dict.fromkeys(lines):
            items.setdefault(line, []).append(item)
    return [
        line if len(names) == len(said) else type(line)(f"{examples(names, _NAMED_ITEMS)}: {line}")
        for line, names in items.items()
    ]
