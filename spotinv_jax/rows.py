"""The steps around a model that all models share, for one item."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from spotinv_jax.domain import make_safe
from spotinv_jax.model import Model, Values
from spotinv_jax.params import Params
from spotinv_jax.solution import Solution, Status
from spotinv_jax.units import natural_units


def solve_row(
    params: Params, model: Model, resolution: int, stock: Array | None = None
) -> tuple[Solution, Values]:
    """Solve one item, and return with it its `Reading.error_signs`.

    The cost is valued at `stock`, or at the item's own stock if that is None.
    """
    params, valid = make_safe(params, model.rules)
    roots, status = model.search(model.natural(lax.stop_gradient(params)), resolution)
    status = jnp.where(valid, status, Status.INVALID)

    # A failed row is cut off at its inputs as well as its outputs. Otherwise reverse
    # mode would multiply its zero cotangents by NaN, and pass that to shared inputs.
    answered = (status == Status.OK) | (status == Status.NO_ORDER)
    params, stock = jax.tree.map(
        lambda x: jnp.where(answered, x, lax.stop_gradient(x)),
        (params, params.stock if stock is None else stock),
    )
    units = natural_units(params)
    reading = model.read(model.natural(params), roots, stock / units.quantity)
    finite = jnp.isfinite(sum(reading.values))
    status = jnp.where(answered & ~finite, Status.NOT_CONVERGED, status).astype(jnp.int32)

    def in_user_units(values: Values) -> Values:
        return Values(
            s=jnp.where(status == Status.OK, values.s * units.quantity, jnp.nan),
            S=jnp.where(status == Status.OK, values.S * units.quantity, jnp.nan),
            cost=jnp.where(answered & finite, values.cost * units.money, jnp.nan),
        )

    solution = Solution(
        *in_user_units(reading.values),
        status=status,
        residual=jnp.where(valid, lax.stop_gradient(reading.residual), jnp.nan),
        steps=jnp.where(valid, sum(root.steps for root in roots), 0),
    )
    return solution, in_user_units(reading.error_signs)
