"""What users would otherwise run for the `paper` model. Each returns values and gradients.

Both solve the equations that spotinv solves: the slope of the gap (5.6) is zero.
"""

import math
from cmath import exp
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from scipy.optimize import root

from spotinv_jax import Params
from spotinv_jax.fields import BASIC_FIELDS
from spotinv_jax.models import paper
from spotinv_jax.models.units import BasicTheta, natural_params, natural_units

_START = (-0.3, 0.4)  # in units of the stock
_MARKET = 4  # mu, sigma, y_bar and alpha come first in an item's vector


def _scipy_solve(item: np.ndarray) -> np.ndarray:
    mu, _, y, alpha, g, q, p, _, stock = item.tolist()  # NumPy's scalars are slower

    def gap(s: complex, S: complex) -> complex:  # without its constant terms
        t, T = (S - s) / g, (stock - s) / g
        drift = (exp(mu * t) - 1) * (exp(mu * T - alpha * t) + 1)
        drift -= mu / alpha * exp(mu * T) * (1 - exp(-alpha * t))
        held = (y + q / alpha) * (1 - exp(-alpha * t)) * exp(alpha * T)
        owed = (p + q) / alpha * exp(-alpha * s / g)
        return (p * s + q * S) / g + owed - held + alpha * y * t * (1 + drift)

    def slope(x: np.ndarray) -> list[float]:  # by complex steps
        s, S = x.tolist()
        return [gap(s + 1e-20j, S).imag * 1e20, gap(s, S + 1e-20j).imag * 1e20]

    s, S = root(slope, np.multiply(_START, stock), tol=1e-12).x
    cost = y * g / alpha + q * stock / alpha
    cost += mu / alpha * y * math.exp((mu - alpha) * (stock - s) / g) * (S - s)
    return np.array([s, S, cost])


def scipy_loop(items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Call SciPy's root finder nine times a point, for central differences."""
    values, slopes = [], []
    for item in items:
        steps = 1e-5 * np.diag(item)[:_MARKET]
        changes = [_scipy_solve(item + h) - _scipy_solve(item - h) for h in steps]
        values.append(_scipy_solve(item))
        slopes.append(np.transpose(changes) / (2 * steps.diagonal()))
    return np.array(values), np.array(slopes)


def optimistix_newton() -> Callable[[np.ndarray], tuple[jax.Array, jax.Array]]:
    """Return optimistix's Newton solver, differentiated implicitly, vmapped and compiled."""
    solver = optimistix.Newton(rtol=1e-10, atol=1e-10)

    def slope(x: jax.Array, item: BasicTheta) -> jax.Array:
        rates = jax.grad(lambda x: paper.gap(item, *(x * item.stock)))(x)
        return rates / item.stock**2

    def outputs(market: jax.Array, rest: jax.Array) -> tuple[jax.Array, jax.Array]:
        params = Params(**dict(zip(BASIC_FIELDS, jnp.concatenate([market, rest]), strict=True)))
        item, units = natural_params(params), natural_units(params)
        found = optimistix.root_find(slope, solver, jnp.array(_START), item, throw=False)
        s, S = found.value * item.stock
        cost = paper.cost(item, s, S, item.stock, item.y)
        values = jnp.stack([s * units.quantity, S * units.quantity, cost * units.money])
        return values, values

    def point(item: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jacfwd(outputs, has_aux=True)(item[:_MARKET], item[_MARKET:])[::-1]

    return jax.jit(jax.vmap(point))
