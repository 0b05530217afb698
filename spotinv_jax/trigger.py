"""The highest price at which the present stock calls for an order."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spotinv_jax.bracketing import first_root
from spotinv_jax.curves import price_ceiling
from spotinv_jax.derivatives import typical_sizes
from spotinv_jax.models import DEFAULT_RESOLUTION, checked_engine
from spotinv_jax.params import Numeric, Params, from_vector
from spotinv_jax.precision import in_float64, is_traced, with_own_settings
from spotinv_jax.solution import Solution, Status
from spotinv_jax.solver import solve, stack_fields

RowSolver = Callable[[Params, Numeric], Solution]
"""Solves the rows of a flat `Params`, of which only those in a mask matter."""

# s falls as the price rises, unless the price is expected to grow faster than α: it may then
# rise first. In that case, the search starts at these shares of the way from today's log price
# up to the ceiling. It goes on at these distances below today's.
_ABOVE = np.array([0.85, 0.6, 0.4, 0.2])
_BELOW = np.array([0.0, 0.15, 0.4, 0.7, 1.1, 1.7, 3.0, 7.0])
# Stands in for the ceiling of a model without one, as a multiple of today's price.
_HIGHEST = 20.0


@in_float64
def trigger_price(
    params: Params, model: str = "optimal", *, resolution: int = DEFAULT_RESOLUTION
) -> Numeric:
    """Return the highest price at which ``params.stock`` is at or below s.

    It is NaN if there is none, down to a thousandth of today's price. Array fields
    broadcast, and it composes with JAX's transforms as `solve` does.

    Examples
    --------
    >>> from spotinv_jax import PAPER_EXAMPLE
    >>> print(f"{trigger_price(PAPER_EXAMPLE.replace(stock=-0.3)):.1f}")
    5.4
    """
    items = stack_fields(checked_engine(params, model)[0])
    rows = items.reshape(-1, items.shape[-1]).T
    return jnp.reshape(_trigger(model, resolution, rows), items.shape[:-1])


def search_trigger(rows: Params, ceiling: Numeric, solver: RowSolver) -> Numeric:
    """Return the trigger price of each of the flat `rows`."""
    xp: Any = jnp if is_traced(rows) else np
    top = xp.log(xp.where(ceiling == np.inf, _HIGHEST * rows.y_bar, ceiling))
    today = xp.minimum(xp.log(xp.where(rows.y_bar > 0, rows.y_bar, np.nan)), top - 1e-3)[:, None]
    candidates = xp.concatenate([today + _ABOVE * (top[:, None] - today), today - _BELOW], axis=1)
    with np.errstate(all="ignore"):  # an invalid row is NaN throughout
        order = typical_sizes(rows.replace(stock=0.0)).stock
        p = rows.filled()
        falls = p.mu + p.reversion_rate * xp.log(p.long_run_price / p.y_bar) <= p.alpha

    def surplus(log_price: Numeric, active: Numeric) -> Numeric:
        found = solver(rows.replace(y_bar=xp.exp(log_price)), active)
        status = xp.asarray(found.status)
        never = (status == Status.NO_ORDER) | (status == Status.NO_SOLUTION)
        return xp.where(never, -np.inf, xp.arcsinh((xp.asarray(found.s) - rows.stock) / order))

    return xp.exp(first_root(surplus, top, candidates, falls * _ABOVE.size))


def _solve_rows(rows: Params, model: str, resolution: int) -> Solution:
    """Solve one row as a single item, which shares the program of every other single solve."""
    if len(rows.y_bar) > 1 or is_traced(rows):
        return solve(rows, model, resolution=resolution)
    item = jax.tree.map(lambda x: x[0], rows)
    return jax.tree.map(np.atleast_1d, solve(item, model, resolution=resolution))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@with_own_settings
def _trigger(model: str, resolution: int, fields: Array) -> Array:
    as_rows = jnp.asarray if is_traced(fields) else np.asarray
    rows = from_vector(as_rows(fields))
    ceiling = as_rows(price_ceiling(rows, model))
    return jnp.asarray(
        search_trigger(rows, ceiling, lambda rows, _: _solve_rows(rows, model, resolution))
    )


@_trigger.defjvp
@with_own_settings
def _trigger_jvp(model: str, resolution: int, primals: tuple, tangents: tuple) -> tuple:
    """The price moves so as to keep s at the stock."""
    price = _trigger(model, resolution, *primals)
    exists = ~jnp.isnan(price)

    def surplus(fields: Array, price: Array) -> Array:
        rows = from_vector(fields).replace(y_bar=price)
        return solve(rows, model, resolution=resolution).s - rows.stock

    at = jnp.where(exists, price, 1.0)
    _, by_fields = jax.jvp(lambda fields: surplus(fields, at), primals, tangents)
    _, by_price = jax.jvp(lambda y: surplus(primals[0], y), (at,), (jnp.ones_like(at),))
    return price, by_fields * jnp.where(exists, -1 / jnp.where(exists, by_price, 1.0), 0.0)
