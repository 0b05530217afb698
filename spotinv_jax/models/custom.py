"""`custom_model`: a user's own cost or equations, on the shared Newton solver."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spotinv_jax import newton
from spotinv_jax._core.domain import own_constraints
from spotinv_jax._core.user_functions import check_function
from spotinv_jax._numerics.linalg import times
from spotinv_jax.fields import fields_of
from spotinv_jax.model import Engine, Evaluation, Model, Search, Values, typical_sizes
from spotinv_jax.params import Numeric, Params
from spotinv_jax.solution import Status

# Both are shares of the order. The second is for costs whose large terms leave rounding error.
_TOLERANCE, _ACCEPTABLE = 1e-10, 1e-6
_ORDERS_A_STEP = 2
# A curvature this much smaller than the other is rounding error, and the cost is flat that way.
_LEAST_CURVATURE = 1e-14


def custom_model(
    cost: Callable[[Array, Array, Any], Numeric],
    guess: Callable[[Any], tuple[Numeric, Numeric]],
    equations: Callable[[Array, Array, Any], Any] | None = None,
    name: str | None = None,
) -> Model:
    """Make a model from the cost of an (s, S) policy, to pass wherever a model's name is taken.

    The functions are written for one item with `jax.numpy`, in any units. They may read any
    field of ``params``, which may be a subclass of `Params` with fields of your own.

    Parameters
    ----------
    cost
        ``cost(s, S, params)`` returns one number.
    guess
        ``guess(params)`` returns the (s, S) to start from, with s below S. The search is
        local.
    equations
        ``equations(s, S, params)`` returns two residuals that are zero at the policy. By
        default they are the gradient of `cost`, and a root counts only if it is a minimum.
    name
        What results call the model. It need not be unique.

    Returns
    -------
    Model
        Keep it and use it again: each model compiles its own programs.

    Raises
    ------
    TypeError
        If one of the functions is not callable. A fault inside one, such as a wrong shape,
        raises `ValueError` when the model is first used.

    Examples
    --------
    >>> from spotinv_jax import PAPER_EXAMPLE, solve
    >>> def cost(s, S, p):  # per unit of time, with backorders
    ...     storage = (p.holding_cost * S**2 + p.shortage_cost * s**2) / 2
    ...     return (p.fixed_cost * p.demand_rate + storage) / (S - s)
    >>> found = solve(PAPER_EXAMPLE, custom_model(cost, guess=lambda p: (-1, 1)))
    >>> print(f"{found.order_quantity:.4f}")
    1.2961
    """
    for role, function in {"cost": cost, "guess": guess, "equations": equations or cost}.items():
        if not callable(function):
            raise TypeError(f"{role} must be a function, but is {function!r}.")
    return CustomModel(cost, guess, equations, "custom" if name is None else str(name))


class _Seen(NamedTuple):
    """The last point's residuals and true Jacobian, and whether the cost was ever a number."""

    residuals: Array
    jacobian: Array
    numbers: Array


def _order(x: Array) -> Array:
    return x[1] - x[0]


def _limit(x: Array, step: Array) -> Array:
    """Shorten a step so that it at most halves the order, or moves a level by a few orders."""
    stretch = jnp.maximum(-2 * _order(step), jnp.max(jnp.abs(step)) / _ORDERS_A_STEP) / _order(x)
    return step / jnp.maximum(stretch, 1)


# The unknowns are s and S themselves, and every length is a share of the order between them.
# So neither the user's units nor the size of the guess matter.
_DAMPING = newton.Damping(_order, _limit, max_steps=200)


def _downhill(hessian: Array) -> Array:
    """Return the matrix with the same axes and positive curvatures, so that steps descend."""
    (a, b), (c, d) = unit = hessian / jnp.max(jnp.abs(hessian))
    area = jnp.abs(a * d - b * c) + _LEAST_CURVATURE
    squared = jnp.array([[a * a + b * c, b * (a + d)], [c * (a + d), d * d + b * c]])
    turned = (squared + area * jnp.eye(2)) / jnp.sqrt(jnp.trace(squared) + 2 * area)
    return jnp.where(_is_convex(unit), unit, turned) * jnp.max(jnp.abs(hessian))


def _is_convex(matrix: Array) -> Array:
    (a, b), (c, d) = matrix / jnp.max(jnp.abs(matrix))
    return (a > 0) & (a * d - b * c > _LEAST_CURVATURE)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CustomModel(Model):
    """What `custom_model` returns."""

    cost: Callable[..., Any]
    guess: Callable[..., Any]
    equations: Callable[..., Any] | None
    name: str
    summary = "a model of your own."
    _engines: dict[Any, Engine] = dataclasses.field(default_factory=dict)

    def engine_for(self, params: Params) -> Engine:
        """Return the engine for the item's class and the fields that it gives."""
        if (structure := jax.tree.structure(params)) not in self._engines:
            check_function("guess", self.guess, params, results=2, takes_policy=False)
            check_function("cost", self.cost, params, results=1)
            if self.equations:
                check_function("equations", self.equations, params, results=2)
            fields = {name: fields_of(type(params))[name] for name in params.given()}
            self._engines[structure] = Engine(
                key=None,
                fields=fields,
                kind=type(params),
                constraints=own_constraints(fields),
                typical=_typical,
                prepare=lambda params, _: params,
                search=self._search,
                evaluate=self._evaluate,
                any_stock=False,
                diagnose=self._diagnose,
                minimises_cost=self.equations is None,
                precision=1e-9,
                block=248,
            )
        return self._engines[structure]

    @functools.cached_property
    def _residuals(self) -> Callable[[Array, Params], tuple[Array, Array]]:
        """The two residuals and the cost, traced once however often they are differentiated."""

        def cost(s: Array, S: Array, params: Params) -> Array:
            return jnp.asarray(self.cost(s, S, params), float)

        def residuals(x: Array, params: Params) -> tuple[Array, Array]:
            if self.equations:
                return jnp.asarray(self.equations(*x, params), float), cost(x[0], x[1], params)
            value, gradient = jax.value_and_grad(cost, (0, 1))(x[0], x[1], params)
            return jnp.stack(gradient), value

        return jax.jit(residuals)

    def _search(self, params: Params, resolution: int) -> Search:
        def linearise(x: Array, last: _Seen) -> tuple[Array, Array, _Seen]:
            def along(unit: Array) -> tuple:
                return jax.jvp(lambda x: self._residuals(x, params), (x,), (unit,), has_aux=True)

            residuals, jacobian, cost = jax.vmap(along, out_axes=(None, 1, None))(jnp.eye(2))
            seen = _Seen(residuals, jacobian, last.numbers | jnp.isfinite(cost))
            return residuals, jacobian if self.equations else _downhill(jacobian), seen

        start = jnp.asarray(self.guess(params), float)
        nothing = _Seen(jnp.zeros(2), jnp.eye(2), jnp.asarray(False))
        root, last = newton.iterate(linearise, start, nothing, _TOLERANCE, _DAMPING)
        left = jnp.abs(times(root.inverse_jacobian, last.residuals)) / _order(root.x)
        status = jnp.where(jnp.all(left <= _ACCEPTABLE), Status.OK, Status.NOT_CONVERGED)
        if not self.equations:
            status = jnp.where(_is_convex(last.jacobian), status, Status.NO_SOLUTION)
        starts = (_order(start) > 0) & last.numbers & ((root.steps > 1) | root.converged)
        return Search(root, jnp.where(starts, status, Status.INVALID), root.steps)

    def _evaluate(self, params: Params, root: newton.Root, stock: Array) -> Evaluation:
        x, residuals, cost = newton.implicit(self._residuals, root, params)
        left = times(root.inverse_jacobian, residuals) / _order(x)
        return Evaluation.exact(Values(x[0], x[1], cost), left)

    def _diagnose(self, params: Params, constants: Numeric) -> str:
        params = jax.tree.map(jnp.asarray, params)
        s, S = x = jnp.asarray(self.guess(params), float)
        if not -np.inf < s < S < np.inf:
            return f"guess gives s = {s:g} and S = {S:g}, but both must be finite, with s below S."
        residuals, cost = self._residuals(x, params)
        subject = "the equations" if self.equations else "the gradient of cost"
        where = f"at the guess, s = {s:g} and S = {S:g}"
        if jnp.isfinite(residuals.sum() + cost):
            return (
                f"Newton's method cannot start {where}: {subject} must change with both s and S "
                "there. Try another guess."
            )
        return (
            f"There is a NaN or infinity in {subject if jnp.isfinite(cost) else 'cost'} {where}. "
            "Look for a division by zero, or a logarithm or root of a negative number, in both "
            "branches of any jnp.where. Or try another guess."
        )

    def __repr__(self) -> str:
        return f"custom_model({self.name!r})"


def _typical(params: Params) -> Params:
    """Take each field's stated size, else the usual one, else its own value, else 1."""
    params = jax.tree.map(jnp.asarray, params)  # a field may be 0 where the usual ones divide
    fields, sizes = fields_of(type(params)), typical_sizes(params).given()
    for name, value in params.given().items():
        size = jnp.abs(sizes[name])
        size = jnp.where((size > 0) & (size < np.inf), size, jnp.where(value == 0, 1.0, abs(value)))
        sizes[name] = jnp.where(fields[name].typical is None, size, fields[name].typical or 0.0)
    return params.replace(**sizes)
