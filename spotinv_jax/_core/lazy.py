"""What is set up before JAX is imported: lazy names, and where compiled programs will be kept."""

import hashlib
import importlib
import importlib.resources
import importlib.util
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib.resources.abc import Traversable
from typing import Any

Store = Callable[[str | None, Callable[[], Any]], Callable[..., Any]]
"""``store(key, build)`` returns the program kept under `key`, or else builds it and keeps it.

The key is None for a program that nothing identifies.
"""

store: Store | None = None
imported: dict[str, bytes] = {}
"""The digest of each package's source, as it was when the package was imported."""


def keep_programs_in(place: Store | None) -> None:
    """Send every later compilation through `place`. This package writes no files itself."""
    global store
    store = place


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


def exports(
    package: str, public: list[str], homes: Mapping[str, Sequence[str]]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return a package's ``__getattr__`` and ``__dir__``. `homes` lists the names by module."""
    imported.setdefault(package, source_digest(package))

    def find(name: str) -> Any:
        for module, names in homes.items():
            if name in names:
                return getattr(importlib.import_module(f"{package}.{module}"), name)
        if name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f"{package}.{name}"):
            return importlib.import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find, lambda: public
