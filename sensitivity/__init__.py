"""Decisions, gradients, sweeps, studies, calibration and market fits for `spotinv_jax`.

Names are imported on first use, so that ``spotinv --help`` need not wait for JAX.
"""

from typing import Any

import lazy_loader

from sensitivity._moved import answer_to_old_names
from spotinv_jax import __version__ as __version__
from spotinv_jax._core import store

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _on_first_program(*arguments: Any) -> Any:
    """Set up the cache only when it is needed, since that imports JAX."""
    from sensitivity.cache import use_default_cache

    use_default_cache()
    return store.current and store.current(*arguments)


store.note_import(__name__)
store.keep_programs_in(store.current or _on_first_program)
answer_to_old_names()
