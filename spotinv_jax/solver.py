"""`solve`, and the steps around a model that all models share."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from spotinv_jax.compiling import compiled, over_rows
from spotinv_jax.domain import check, make_safe
from spotinv_jax.model import Model, Values
from spotinv_jax.models import DEFAULT_RESOLUTION, check_resolution, get_model
from spotinv_jax.params import Params
from spotinv_jax.precision import float64_params, in_float64
from spotinv_jax.solution import Solution, Status
from spotinv_jax.units import natural_item, natural_units


@in_float64
def solve(
    params: Params, model: str = "optimal", *, resolution: int = DEFAULT_RESOLUTION
) -> Solution:
    """Find the (s, S) policy at today's price, and its expected discounted cost.

    It composes with `jit`, `vmap` and derivatives of any mode and order. Derivatives
    come from the implicit function theorem, not from the Newton steps.

    Parameters
    ----------
    params
        The item. Array fields broadcast, and give a `Solution` of arrays.
    model
        ``"optimal"``, ``"paper"`` or ``"sulem"``.
    resolution
        Price nodes below the ceiling: more are slower and more accurate. The closed
        forms ignore it.

    Raises
    ------
    ValueError
        If a single concrete item is outside the model's domain. In a batch or under
        a transform, that row gets `Status.INVALID` and NaN instead.

    Examples
    --------
    >>> from spotinv_jax import PAPER_EXAMPLE, solve
    >>> solution = solve(PAPER_EXAMPLE)
    >>> print(f"{solution.s:.3f} {solution.S:.3f} {solution.cost:.1f}")
    -0.272 0.863 46.8
    """
    chosen, params = get_model(model), float64_params(params)
    check(params, chosen.rules)
    return _solve(params, chosen, check_resolution(resolution))


@compiled(static_argnums=(1, 2))
def _solve(params: Params, model: Model, resolution: int) -> Solution:
    return over_rows(lambda row: solve_row(row, model, resolution)[0], params, model.block)


def solve_row(
    params: Params, model: Model, resolution: int, stock: Array | None = None
) -> tuple[Solution, Values]:
    """Solve one item, and return with it its `Reading.error_signs`.

    The cost is valued at `stock`, or at the item's own stock if that is None.
    """
    params, valid = make_safe(params, model.rules)
    roots, status = model.search(natural_item(lax.stop_gradient(params)), resolution)
    status = jnp.where(valid, status, Status.INVALID)

    # A failed row is cut off at its inputs as well as its outputs. Otherwise reverse
    # mode would multiply its zero cotangents by NaN, and pass that to shared inputs.
    answered = (status == Status.OK) | (status == Status.NO_ORDER)
    params, stock = jax.tree.map(
        lambda x: jnp.where(answered, x, lax.stop_gradient(x)),
        (params, params.stock if stock is None else stock),
    )
    units = natural_units(params)
    reading = model.read(natural_item(params), roots, stock / units.quantity)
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
