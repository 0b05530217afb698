"""The models by name. A new model is added here, and nowhere else."""

import numbers

from spotinv_jax.domain import suggest
from spotinv_jax.model import Model
from spotinv_jax.models.optimal.model import OPTIMAL
from spotinv_jax.models.paper import PAPER
from spotinv_jax.models.sulem import SULEM

MODELS: dict[str, Model] = {model.name: model for model in (PAPER, SULEM, OPTIMAL)}

DEFAULT_RESOLUTION = 32
_RESOLUTIONS = range(16, 513, 8)


def get_model(name: str) -> Model:
    """Look up a model, with a helpful error for an unknown name."""
    if not isinstance(name, str) or name not in MODELS:
        raise ValueError(f"Unknown model {name!r}. {suggest(name, list(MODELS))}")
    return MODELS[name]


def check_resolution(resolution: int) -> int:
    """Return `resolution` as an int, or raise if no grid has that size."""
    if not isinstance(resolution, numbers.Integral) or resolution not in _RESOLUTIONS:
        raise ValueError(
            f"resolution is {resolution!r}, but must be a multiple of {_RESOLUTIONS.step} "
            f"from {_RESOLUTIONS[0]} to {_RESOLUTIONS[-1]}."
        )
    return int(resolution)
