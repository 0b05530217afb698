"""Where compiled programs are kept, and which source they are of. Nothing here imports JAX."""

import hashlib
import importlib.resources
from collections.abc import Callable, Iterator
from importlib.resources.abc import Traversable
from typing import Any

Store = Callable[[str | None, Callable[[], Any]], Callable[..., Any]]
"""``store(key, build)`` returns the program kept under `key`, or else builds it and keeps it.

The key is None for a program that nothing identifies.
"""

current: Store | None = None
imported: dict[str, bytes] = {}
"""The digest of each package's source, as it was when the package was imported."""


def keep_programs_in(place: Store | None) -> None:
    """Send every later compilation through `place`. This package writes no files itself."""
    global current
    current = place


def _sources(folder: Traversable) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(".py"):
            yield entry.name.encode() + entry.read_bytes()
        elif entry.is_dir() and entry.name != "__pycache__":
            yield from _sources(entry)


def source_digest(package: str) -> bytes:
    """Return a digest of the package's source as it is now, or nothing if that cannot be read."""
    try:
        source = b"".join(_sources(importlib.resources.files(package)))
    except OSError:
        return b""
    return source and hashlib.sha256(source).digest()


def note_import(package: str) -> None:
    """Remember the source of a package as it is now, when it is first imported."""
    imported.setdefault(package, source_digest(package))
