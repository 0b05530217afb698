"""The models that have names."""

from spotinv_jax._core.service import ServiceEngine
from spotinv_jax.fields import suggest
from spotinv_jax.model import Model, NamedModel
from spotinv_jax.models.basic.engine import BASIC
from spotinv_jax.models.general.engine import GENERAL
from spotinv_jax.models.paper import PAPER
from spotinv_jax.models.sulem import SULEM

MODELS: dict[str, Model] = {
    model.name: model
    for model in (
        NamedModel(
            "paper",
            "the policy that brings the printed (5.6) closest to zero. Volatility drops out of "
            "the paper's derivation, and this policy does not minimise cost.",
            (PAPER, ServiceEngine.of(PAPER)),
        ),
        NamedModel(
            "sulem",
            "the best policy if the price never moved. Its cost assumes that too.",
            (SULEM, ServiceEngine.of(SULEM)),
        ),
        NamedModel(
            "optimal",
            "the paper's problem (2.5), solved numerically. It buys ahead when the price is "
            "expected to rise, and its cost counts that rise. Volatility lowers the cost, since "
            "orders can wait out a high price, but far below the price ceiling it hardly moves "
            "the policy. Use this one for decisions.",
            (BASIC, GENERAL, ServiceEngine.of(BASIC), ServiceEngine.of(GENERAL)),
            exact=True,
        ),
    )
}


def get_model(model: str | Model) -> Model:
    """Look up a model by its name, with a helpful error for an unknown one."""
    if isinstance(model, Model):
        return model
    if not isinstance(model, str) or model not in MODELS:
        raise ValueError(f"Unknown model {model!r}. {suggest(model, MODELS)}")
    return MODELS[model]
