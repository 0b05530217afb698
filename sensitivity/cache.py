"""Keeping compiled programs between processes, which the toolkit does unless it is told not to.

JAX's own cache must trace a program before it can look it up, and tracing takes seconds.
Here a program is found by its name, the source code and the machine. Any file may be
deleted at any time, and one that is damaged is compiled afresh and replaced.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import re
import stat
import threading
import time
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from sensitivity._common.progress import saying_if_slow
from sensitivity.files.writing import replacing
from spotinv_jax._core import store

_PREFIX = "program-v3-"
# The name of an entry from any release, or of the draft that a killed process left of one.
_OUR_FILE = re.compile(r"program-v\d+-[0-9a-f]{64}(\.draft\d*)?")
_COMPILING = "spotinv: compiling the solver, which takes some seconds the first time."
_CHECKSUM_BYTES = 32
_UNUSED_SECONDS = 30 * 24 * 3600

# XLA cannot write out again a program that it read from JAX's own cache: the copy loads, but lacks
# its kernels. Which programs those are cannot be told, so after the first, none is written.
_read_from_jax_cache = threading.Event()


def _notice(event: str, **_: object) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _read_from_jax_cache.set()


jax.monitoring.register_event_listener(_notice)


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs in `folder`, so that new processes start fast.

    The toolkit calls this itself before it first compiles, unless ``SPOTINV_NO_CACHE`` is set.
    JAX's settings are not changed.

    Parameters
    ----------
    folder
        By default the one that ``SPOTINV_CACHE_DIR`` names, or else the user's cache folder.

    Returns
    -------
    pathlib.Path or None
        The folder, or None if it cannot be used.

    Warns
    -----
    UserWarning
        If other users can write to the folder. A cache holds code, so it is then not used.
    """
    chosen = folder or os.environ.get("SPOTINV_CACHE_DIR") or platformdirs.user_cache_dir("spotinv")
    path = Path(chosen).expanduser().absolute()
    disable_cache()
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        private = _is_private(path.stat())
    except OSError:
        return None
    if not private:
        warnings.warn(
            f"Other users can write to {path}, so it is not used as a cache. Choose a folder "
            "that only you can write to (chmod 700).",
            stacklevel=2,
        )
        return None
    store.keep_programs_in(_Folder(path))
    return path


def disable_cache() -> None:
    """Stop reading and writing compiled programs in this process. The files stay as they are."""
    store.keep_programs_in(_Folder(None))


def use_default_cache() -> None:
    """Do what the environment asks."""
    disable_cache() if os.environ.get("SPOTINV_NO_CACHE", "0") not in ("", "0") else enable_cache()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows keeps access in lists, and not in these bits
        return True
    return status.st_uid in (os.geteuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@dataclasses.dataclass(frozen=True)
class _Folder:
    path: Path | None

    def __call__(self, key: str | None, build: Callable[[], Any]) -> Callable[..., Any]:
        package = key.partition(".")[0] if key else ""
        if not (self.path and key and _is_unchanged(package)):
            with saying_if_slow(_COMPILING):
                return build()
        file = self.path / (_PREFIX + _digest(repr((key, _fingerprint(package))).encode()).hex())
        # Whatever is wrong with an entry, the remedy is the same.
        with contextlib.suppress(Exception):
            return _load(file)
        with saying_if_slow(_COMPILING):
            program = build()
        with contextlib.suppress(OSError, ValueError, NotImplementedError):
            # Building may have imported more of the package.
            if _is_unchanged(package) and not _read_from_jax_cache.is_set():
                blob = zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1)
                with replacing(file, mode=0o600) as draft:
                    draft.path.write_bytes(_digest(blob) + blob)
                self._forget_unused(self.path)
        return program

    @staticmethod
    def _forget_unused(folder: Path) -> None:
        """Delete old entries. The folder may be the user's choice, and hold other files too."""
        for file in folder.iterdir():
            ours = _OUR_FILE.fullmatch(file.name) and file.is_file() and not file.is_symlink()
            if ours and file.stat().st_mtime < time.time() - _UNUSED_SECONDS:
                file.unlink()


def _load(path: Path) -> Callable[..., Any]:
    with path.open("rb") as file:
        checksum = file.read(_CHECKSUM_BYTES)
        blob = file.read()
        if checksum != _digest(blob) or not _is_private(os.fstat(file.fileno())):
            raise ValueError("The entry is damaged, or another user could have written it.")
    with contextlib.suppress(OSError):
        path.touch()
    return serialize_executable.deserialize_and_load(*pickle.loads(zlib.decompress(blob)))


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _sources(package: str) -> list[str]:
    return sorted({"spotinv_jax", package} & store.imported.keys())


def _is_unchanged(package: str) -> bool:
    """Whether the source is still what was imported. After an upgrade, it may be a mixture."""
    return all(
        store.imported[x] and store.imported[x] == store.source_digest(x) for x in _sources(package)
    )


def _fingerprint(package: str) -> tuple:
    """Return all that a program of `package` depends on, besides what its key holds."""
    device = jax.devices()[0]
    software = jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()
    hardware = device.device_kind, device.client.platform_version, _processor()
    return (
        [store.imported[x] for x in _sources(package)],
        software,
        hardware,
        os.environ.get("XLA_FLAGS"),
    )


@functools.cache
def _processor() -> str:
    """Tell processors apart, since a home folder may be shared between machines."""
    with contextlib.suppress(OSError):
        found = re.search(r"(?m)^(flags|Features).*", Path("/proc/cpuinfo").read_text())
        if found:
            return found[0]
    return f"{platform.machine()} {platform.node()}"
