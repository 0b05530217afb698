"""What one (s, S) costs and how well it serves, if it is followed at every price."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spotinv_jax._core.blocks import over_rows
from spotinv_jax._core.compiling import compiled
from spotinv_jax._core.domain import COMMON_CONSTRAINTS, check, make_safe
from spotinv_jax._core.jacobian_rule import Function, by_jacobian
from spotinv_jax._core.problem import DEFAULT_RESOLUTION, check_resolution, pose, priced
from spotinv_jax.model import Engine
from spotinv_jax.models.general.ceiling import demand_cost, find_ceiling
from spotinv_jax.models.general.policy_cost import cost_as_needed
from spotinv_jax.models.units import natural_general_params, natural_units
from spotinv_jax.params import Numeric, Params
from spotinv_jax.precision import as_float64, float64_params, in_float64, is_traced
from spotinv_jax.processes import Demand

# A solved S may pass its limit by rounding error.
_ROUNDING = 1e-9


def highest_level(params: Params) -> Numeric:
    """Return the highest S that the store allows: the expected stock on delivery fits."""
    p = params.filled()
    return (p.capacity + p.demand_rate * p.lead_time) * (1 + _ROUNDING)


def check_fits_store(params: Params, S: Numeric) -> None:
    """Raise `ValueError` if one concrete `S` is above the `highest_level`."""
    too_high = highest_level(params) < S
    if not is_traced(too_high) and np.ndim(too_high) == 0 and too_high:
        raise ValueError(
            f"S is {S:g}, but the store allows at most {highest_level(params):g}: its capacity "
            "plus the demand over the lead time."
        )


def _checked(params: Params, s: Numeric, S: Numeric) -> tuple[Params, Numeric, Numeric, Engine]:
    problem = pose(params, "optimal")
    s = as_float64("s", s)
    S = as_float64("S", S)
    params = problem.params
    engine = problem.engine
    check(params, COMMON_CONSTRAINTS)
    if not is_traced((s, S)) and np.ndim(s) == np.ndim(S) == 0 and not -np.inf < s < S < np.inf:
        raise ValueError(f"s is {s} and S is {S}, but both must be finite, with s below S.")
    return params, s, S, engine


def _safe(params: Params, s: Array, S: Array) -> tuple[Params, Array, Array, Array]:
    params, valid = make_safe(params, COMMON_CONSTRAINTS)
    valid &= (-np.inf < s) & (s < S) & (np.inf > S)
    return params, jnp.where(valid, s, -1.0), jnp.where(valid, S, 0.0), valid


@in_float64
def fixed_policy_cost(
    params: Params, s: Numeric, S: Numeric, *, resolution: int = DEFAULT_RESOLUTION
) -> Numeric:
    """Return the expected discounted cost of ordering up to `S` at `s`, whatever the price.

    For a basic item it is a closed form, and for any other it is solved on a grid. It is
    infinite when μ ≥ α and the price does not revert. Arguments broadcast.

    Parameters
    ----------
    params, resolution
        As in `solve`.
    s, S
        The reorder point and the order-up-to level.

    Returns
    -------
    float or array

    Raises
    ------
    ValueError
        If a single concrete item is invalid, its `s` is not below its `S`, or its `S` does
        not fit the store. In a batch or under a transform, that row is NaN instead.
    """
    params, s, S, engine = _checked(priced(params, "optimal", resolution), s, S)
    check_fits_store(params, S)
    resolution = check_resolution(resolution)
    if params.is_basic or not is_traced((params, s, S)):
        return _policy_cost(params, s, S, engine, resolution)
    inputs = jnp.stack(jnp.broadcast_arrays(*jax.tree.leaves(params), s, S), axis=-1)
    return _differentiable(engine, resolution)(inputs)[..., 0]


@functools.cache
def _differentiable(engine: Engine, resolution: int) -> Function:
    """Map the fields, s and S to the cost. The grid's marches have no reverse mode of their own."""

    def cost(inputs: Array) -> Array:
        *fields, s, S = jnp.unstack(inputs, axis=-1)
        return _policy_cost(engine.unpack(jnp.stack(fields)), s, S, engine, resolution)[..., None]

    return by_jacobian(cost)


@compiled(static_argnums=(3, 4))
def _policy_cost(params: Params, s: Array, S: Array, engine: Engine, resolution: int) -> Array:
    def row(inputs: tuple[Params, Array, Array]) -> Array:
        params, s, S, valid = _safe(*inputs)
        valid = valid & (highest_level(params) >= S)
        units = natural_units(params)
        assert engine.policy_cost is not None
        cost = engine.policy_cost(
            engine.prepare(params, jnp.zeros(0)), s / units.quantity, S / units.quantity, resolution
        )
        in_money = jnp.where(cost < np.inf, cost, 0.0) * units.money
        return jnp.where(valid, jnp.where(cost < np.inf, in_money, cost), np.nan)

    return over_rows(row, (params, s, S), engine.rows_per_block(resolution, derivatives=0))


@in_float64
def fill_rate(params: Params, s: Numeric, S: Numeric) -> Numeric:
    """Return the share of demand that is met from the shelf, in the long run.

    With D the demand over the lead time and J one lump, of mean m, it is
    1 - [E(D + J - s)⁺ - E(D - S)⁺] / (S - s + m). Arguments broadcast.

    Parameters
    ----------
    params
        The item.
    s, S
        The reorder point and the order-up-to level.

    Returns
    -------
    float or array
        A share, from 0 to 1.

    Raises
    ------
    ValueError
        If a single concrete item is invalid, or its `s` is not below its `S`.

    Examples
    --------
    >>> from spotinv_jax import PAPER_EXAMPLE
    >>> print(f"{fill_rate(PAPER_EXAMPLE, -1, 3):.2f}")
    0.75
    """
    params, s, S, _ = _checked(params, s, S)
    return _fill_rate(params.filled(), s, S)


@compiled(static_argnums=())
def _fill_rate(params: Params, s: Array, S: Array) -> Array:
    params, s, S, valid = _safe(params, s, S)
    return jnp.where(valid, Demand.of(params).fill_rate(s, S, params.lead_time), np.nan)


@in_float64
def waiting_value(params: Params) -> Numeric:
    """Return what one item saves by not buying above the ceiling, which no fixed (s, S) does.

    It is the cost of buying all demand as it arises, less that of buying it at the best time.
    """
    return _waiting_value(float64_params(params.filled()))


@compiled()
def _waiting_value(params: Params) -> Array:
    theta = natural_general_params(params)
    saving = cost_as_needed(theta.price) - demand_cost(theta, find_ceiling(theta).x[0])
    return saving * natural_units(params).money
