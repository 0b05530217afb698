"""Keeping programs between runs of the command. The library alone never turns this on.

JAX's persistent cache saves compiling, but a program must be traced before it can be
looked up there, and tracing takes seconds. So the traced program is stored as well,
under a name that covers the source code and the JAX version. Any of these files may be
deleted at any time, and a folder that cannot be written only costs time.
"""

import contextlib
import functools
import hashlib
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

import spotinv_jax
from sensitivity.files.writing import replacing
from spotinv_jax.compiling import compiled
from spotinv_jax.model import Model

_FORMAT_VERSION = 1
_folder: Path | None = None

Program = Callable[[Any, Any, Model, int], tuple]


def enable() -> None:
    """Use the user's cache folder, or the one that ``SPOTINV_CACHE_DIR`` names."""
    global _folder
    folder = Path(os.environ.get("SPOTINV_CACHE_DIR") or platformdirs.user_cache_dir("spotinv"))
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            _folder = folder
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def stored(function: Program) -> Program:
    """Compile a function of (item, directions, model, resolution), through the cache if on."""
    direct = compiled(static_argnums=(2, 3))(function)

    @functools.cache
    def load(folder: Path, shapes: tuple, model: Model, resolution: int) -> Callable[..., tuple]:
        key = repr((_fingerprint(), function.__name__, shapes, model.name, resolution))
        path = folder / f"traced-v{_FORMAT_VERSION}-{_digest(key.encode()).hex()}"
        blob = _read(path)
        if blob is None:
            arguments = (jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes)
            program = jax.jit(lambda item, along: tuple(function(item, along, model, resolution)))
            blob = bytes(jax.export.export(program)(*arguments).serialize())
            with contextlib.suppress(OSError), replacing(path) as draft:
                draft.write_bytes(_digest(blob) + blob)
        exported = jax.export.deserialize(bytearray(blob))
        return compiled(static_argnums=(), runs_once=True)(exported.call)

    def call(item: Any, directions: Any, model: Model, resolution: int) -> tuple:
        if _folder is None:
            return direct(item, directions, model, resolution)
        return load(_folder, (item.shape, directions.shape), model, resolution)(item, directions)

    return call


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _read(path: Path) -> bytes | None:
    """Return what follows the checksum, or None if the file is missing or damaged."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    checksum, blob = data[:32], data[32:]
    return blob if checksum == _digest(blob) else None


@functools.cache
def _fingerprint() -> tuple:
    packages = Path(spotinv_jax.__file__).parent, Path(__file__).parent
    source = b"".join(file.read_bytes() for root in packages for file in sorted(root.rglob("*.py")))
    return _digest(source), jax.__version__, jax.default_backend()
