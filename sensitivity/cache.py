"""Keeping compiled programs between processes. Nothing is kept until `enable_cache` is called.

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
import time
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import platformdirs
from jax.experimental import serialize_executable

import spotinv_jax
from sensitivity.files.writing import replacing
from spotinv_jax.extend import keep_programs_in

_PREFIX = "program-v2-"
_CHECKSUM_BYTES = 32
_UNUSED_SECONDS = 30 * 24 * 3600


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs on disk, as the command does, so that new processes start fast.

    By default the folder is the one that ``SPOTINV_CACHE_DIR`` names, or else the user's
    cache folder. JAX's settings are not changed.

    Returns
    -------
    The folder, or None if it cannot be used. A cache holds code, so a folder that other
    users can write to is refused, with a warning.
    """
    chosen = folder or os.environ.get("SPOTINV_CACHE_DIR") or platformdirs.user_cache_dir("spotinv")
    path = Path(chosen).expanduser().absolute()
    keep_programs_in(None)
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
    keep_programs_in(_Folder(path))
    return path


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows keeps access in lists, and not in these bits
        return True
    return status.st_uid in (os.geteuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@dataclasses.dataclass(frozen=True)
class _Folder:
    path: Path

    def __call__(self, key: str, build: Callable[[], jax.stages.Compiled]) -> Callable[..., Any]:
        file = self.path / (
            _PREFIX + _digest(repr((key, _fingerprint(key.partition(".")[0]))).encode()).hex()
        )
        # Whatever is wrong with an entry, the remedy is the same.
        with contextlib.suppress(Exception):
            return _load(file)
        program = build()
        with contextlib.suppress(OSError, ValueError, NotImplementedError):
            blob = zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1)
            with replacing(file, mode=0o600) as draft:
                draft.path.write_bytes(_digest(blob) + blob)
            self._forget_unused()
        return program

    def _forget_unused(self) -> None:
        for file in self.path.glob(f"{_PREFIX}*"):
            if file.stat().st_mtime < time.time() - _UNUSED_SECONDS:
                file.unlink()


def _load(path: Path) -> Callable[..., Any]:
    with path.open("rb") as file:
        checksum, blob = file.read(_CHECKSUM_BYTES), file.read()
        if checksum != _digest(blob) or not _is_private(os.fstat(file.fileno())):
            raise ValueError("The entry is damaged, or another user could have written it.")
    with contextlib.suppress(OSError):
        path.touch()
    return serialize_executable.deserialize_and_load(*pickle.loads(zlib.decompress(blob)))


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


@functools.cache
def _fingerprint(package: str) -> tuple:
    """Return all that a program of `package` depends on, besides its name and its arguments."""
    packages = [
        Path(spotinv_jax.__file__).parent,
        *[Path(__file__).parent] * (package == __package__),
    ]
    source = b"".join(file.read_bytes() for root in packages for file in sorted(root.rglob("*.py")))
    device = jax.devices()[0]
    software = jax.__version__, jaxlib.__version__, platform.python_version()
    hardware = device.device_kind, device.client.platform_version, _processor()
    return _digest(source), software, hardware, os.environ.get("XLA_FLAGS")


def _processor() -> str:
    """Tell processors apart, since a home folder may be shared between machines."""
    with contextlib.suppress(OSError):
        if found := re.search(r"(?m)^(flags|Features).*", Path("/proc/cpuinfo").read_text()):
            return found[0]
    return f"{platform.machine()} {platform.node()}"
