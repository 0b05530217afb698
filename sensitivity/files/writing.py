"""Writing files whole or not at all, and text that spreadsheets will not run."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

_PLAIN_NUMBER = re.compile(r"[+-]?[\d.,]+([eE][+-]?\d+)?%?")
_FORMULA_START = re.compile(r"[\t\r]|\s*[=+\-@]")


def claim_beside(path: Path, label: str) -> Path:
    """Create an empty ``name.label.ext`` beside `path`, numbered if that name is taken."""
    count = 1
    while True:
        draft = path.with_name(f"{path.stem}.{label}{'' if count == 1 else count}{path.suffix}")
        try:
            draft.touch(exist_ok=False)
        except FileExistsError:
            count += 1
        else:
            return draft


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft file, which takes the place of `path` only if all goes well."""
    draft = claim_beside(path, "draft")
    try:
        yield draft
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def defuse(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    is_formula = _FORMULA_START.match(text) and not _PLAIN_NUMBER.fullmatch(text.strip())
    return f"'{text}" if is_formula else text
