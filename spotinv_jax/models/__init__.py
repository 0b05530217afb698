"""The models by name. A new model is added here, and nowhere else."""

import dataclasses
import numbers

from spotinv_jax.domain import check, suggest
from spotinv_jax.fields import OPTIONAL_FIELDS
from spotinv_jax.model import Model
from spotinv_jax.models.general.model import GENERAL
from spotinv_jax.models.optimal.model import BASIC
from spotinv_jax.models.paper import PAPER
from spotinv_jax.models.sulem import SULEM
from spotinv_jax.params import Params
from spotinv_jax.precision import float64_params

OPTIMAL = dataclasses.replace(BASIC, general=GENERAL)
MODELS: dict[str, Model] = {model.name: model for model in (PAPER, SULEM, OPTIMAL)}

DEFAULT_RESOLUTION = 32
_RESOLUTIONS = range(16, 513, 8)


def get_model(name: str) -> Model:
    """Look up a model, with a helpful error for an unknown name."""
    if not isinstance(name, str) or name not in MODELS:
        raise ValueError(f"Unknown model {name!r}. {suggest(name, list(MODELS))}")
    return MODELS[name]


def engine_for(params: Params, name: str) -> tuple[Params, Model]:
    """Return the item in float64 with the fields that its engine takes, and that engine.

    All general items are given all the fields, so that they share their compilations.
    """
    model, params = get_model(name), float64_params(params)
    if params.is_basic:
        return params, model
    if model.general is None:
        extra = [field for field in params.given() if field in OPTIONAL_FIELDS]
        raise ValueError(
            f"The {name!r} model would ignore {', '.join(extra)}. Use the 'optimal' model, "
            f"or leave {'it' if len(extra) == 1 else 'them'} out."
        )
    return float64_params(params.filled()), model.general


def checked_engine(params: Params, name: str) -> tuple[Params, Model]:
    """Like `engine_for`, but raise for one concrete item outside the model's domain."""
    params, model = engine_for(params, name)
    check(params, model.rules)
    return params, model


def check_resolution(resolution: int) -> int:
    """Return `resolution` as an int, or raise if no grid has that size."""
    if not isinstance(resolution, numbers.Integral) or resolution not in _RESOLUTIONS:
        raise ValueError(
            f"resolution is {resolution!r}, but must be a multiple of {_RESOLUTIONS.step} "
            f"from {_RESOLUTIONS[0]} to {_RESOLUTIONS[-1]}."
        )
    return int(resolution)
