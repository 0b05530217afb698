"""`custom_model`: a user's own cost or equations, as an engine."""

import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Scalar

from spotinv_jax import newton
from spotinv_jax._core.domain import own_constraints
from spotinv_jax._core.jacobian_rule import by_partial_derivatives
from spotinv_jax._core.user_functions import check_numbers
from spotinv_jax._numerics.linalg import times
from spotinv_jax.fields import fields_of
from spotinv_jax.model import Engine, Evaluation, Model, Search, Values, typical_with_own_fields
from spotinv_jax.models.custom.search import (
    LEVELS,
    MOST_STARTS,
    Bounds,
    Box,
    Matrix,
    Outcome,
    Policy,
    Starts,
    cheapest,
    listed_in,
    minimise,
    order_of,
    pairs_in,
    solve_equations,
    starting_points,
)
from spotinv_jax.params import Numeric, Params
from spotinv_jax.solution import Status

Residuals = Float[Array, "2"]


def custom_model(
    cost: Callable[[Array, Array, Any], Numeric],
    guess: Callable[[Any], tuple[Numeric, Numeric]],
    equations: Callable[[Array, Array, Any], Any] | None = None,
    name: str | None = None,
    bounds: Bounds | Callable[[Any], Bounds] | None = None,
    starts: Starts | Callable[[Any], Starts] = 1,
) -> Model:
    """Make a model from the cost of an (s, S) policy, to pass wherever a model's name is taken.

    It costs one fixed (s, S). Unlike the built-in models, it knows of no later change of policy
    when the price moves.

    The functions are written for one item with `jax.numpy`, in any units. They may read any
    field of ``params``, which may be a subclass of `Params` with fields of your own.

    Parameters
    ----------
    cost
        ``cost(s, S, params)`` returns one number.
    guess
        ``guess(params)`` returns the (s, S) to start from, with s below S. The search is
        local, and only goes downhill.
    equations
        ``equations(s, S, params)`` returns two residuals that are zero at the policy. By
        default they are the gradient of `cost`, and a root counts only if it is a minimum.
    name
        What results call the model. It need not be unique.
    bounds
        ``{"s": (low, high), "S": (low, high)}``, with None for no bound. Either level may be left
        out. A bound, or the whole mapping, may be a function of ``params``. A level that ends on
        its bound has that bound's derivatives. `equations` must have their root inside.
    starts
        How many points to start from, the guess among them. The others are spread over a level's
        bounds if it has both, and otherwise around the guess. Or give a list of further (s, S),
        or a function of ``params`` that returns one. The lowest cost wins.

    Returns
    -------
    Model
        Keep it and use it again: each model compiles its own programs.

    Raises
    ------
    TypeError
        If one of the functions is not callable. A fault inside one, such as a wrong shape,
        raises `ValueError` when the model is first used.
    ValueError
        If `bounds` or `starts` is not of the form above.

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
    if not callable(bounds):
        pairs_in(bounds)
    is_count = isinstance(starts, numbers.Integral) and 1 <= int(starts) <= MOST_STARTS
    if not is_count and not callable(starts):
        listed_in(starts)
    name = "custom" if name is None else str(name)
    return CustomModel(cost, guess, equations, name, bounds, starts)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CustomModel(Model):
    """What `custom_model` returns."""

    cost: Callable[..., Any]
    guess: Callable[..., Any]
    equations: Callable[..., Any] | None
    name: str
    bounds: Bounds | Callable[[Any], Bounds] | None
    starts: Starts | Callable[[Any], Starts]
    summary = "a model of your own."
    _engines: dict[Any, Engine] = dataclasses.field(default_factory=dict)

    def engine_for(self, params: Params) -> Engine:
        """Return the engine for the item's class and the fields that it gives."""
        structure = jax.tree.structure(params)
        if structure not in self._engines:
            self._check(params)
            fields = {name: fields_of(type(params))[name] for name in params.given()}
            self._engines[structure] = Engine(
                key=None,
                fields=fields,
                kind=type(params),
                constraints=own_constraints(fields),
                typical=typical_with_own_fields,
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

    def _check(self, params: Params) -> None:
        check_numbers("guess", self.guess, (), params, results=2)
        check_numbers("cost", self.cost, LEVELS, params, results=1)
        if self.equations:
            check_numbers("equations", self.equations, LEVELS, params, results=2)

        def lower_bounds(params: Params) -> Policy:
            return Box.of(self.bounds, params).low

        def last_start(params: Params) -> Policy:
            return self._starting_points(params)[-1]

        check_numbers("bounds", lower_bounds, (), params, results=2)
        check_numbers("starts", last_start, (), params, results=2)

    @functools.cached_property
    def _residuals(self) -> Callable[[Scalar, Scalar, Params], tuple[Residuals, Scalar]]:
        """The two residuals and the cost, traced once however often they are differentiated."""

        def cost(s: Scalar, S: Scalar, params: Params) -> Scalar:
            return jnp.asarray(self.cost(s, S, params), float)

        def residuals(s: Scalar, S: Scalar, params: Params) -> tuple[Residuals, Scalar]:
            if self.equations:
                return jnp.asarray(self.equations(s, S, params), float), cost(s, S, params)
            value, gradient = jax.value_and_grad(cost, (0, 1))(s, S, params)
            return jnp.stack(gradient), value

        return jax.jit(residuals)

    @functools.cached_property
    def _conditions(self) -> Callable[[Policy, tuple[Params, Array]], tuple[Residuals, Scalar]]:
        """What is zero at the policy, given the side on which each level is held, and the cost."""

        def conditions(x: Policy, problem: tuple[Params, Array]) -> tuple[Residuals, Scalar]:
            params, side = problem
            fields, structure = jax.tree.flatten(params)

            @by_partial_derivatives  # so that an infinite slope in one field spoils no other
            def users_code(s: Scalar, S: Scalar, *fields: Scalar) -> tuple[Residuals, Scalar, Box]:
                params = jax.tree.unflatten(structure, fields)
                return *self._residuals(s, S, params), Box.of(self.bounds, params)

            residuals, cost, box = users_code(x[0], x[1], *fields)
            bound = jnp.where(side < 0, box.low, box.high)
            return jnp.where(side == 0, residuals, x - bound), cost

        return jax.jit(conditions)

    def _starting_points(self, params: Params) -> Float[Array, "start 2"]:
        box = Box.of(self.bounds, params)
        guess = box.admit(jnp.asarray(self.guess(params), float))
        return jax.vmap(box.admit)(starting_points(guess, self.starts, box, params))

    def _search(self, params: Params, resolution: int) -> Search:
        box = Box.of(self.bounds, params)
        method = solve_equations if self.equations else minimise

        def linearise(x: Policy) -> tuple[Residuals, Matrix, Scalar]:
            def along(unit: Policy) -> tuple[Residuals, Residuals, Scalar]:
                return jax.jvp(
                    lambda x: self._residuals(x[0], x[1], params), (x,), (unit,), has_aux=True
                )

            return jax.vmap(along, out_axes=(None, 1, None))(jnp.eye(2))

        def search_from(start: Policy) -> Outcome:
            found = method(linearise, start, box)
            allowed = box.has_room & (order_of(start) > 0)
            return found._replace(status=jnp.where(allowed, found.status, Status.INVALID))

        best = cheapest(lax.map(search_from, self._starting_points(params)))
        return Search((best.root, best.side), best.status, best.root.steps)

    def _evaluate(
        self, params: Params, roots: tuple[newton.Root, Array], stock: Scalar
    ) -> Evaluation:
        root, side = roots
        x, residuals, cost = newton.implicit(self._conditions, root, (params, side))
        left = times(root.inverse_jacobian, residuals) / order_of(x)
        return Evaluation.exact(Values(x[0], x[1], cost), left)

    def _diagnose(self, params: Params, constants: Numeric) -> str:
        params = jax.tree.map(jnp.asarray, params)
        box = Box.of(self.bounds, params)
        guess = jnp.asarray(self.guess(params), float)
        if not box.has_room:
            ranges = map("{} from {:g} to {:g}".format, LEVELS, box.low, box.high)
            return f"bounds allow {' and '.join(ranges)}, which leaves no policy with s below S."
        s, S = guess
        if not -np.inf < s < S < np.inf:
            return f"guess gives s = {s:g} and S = {S:g}, but both must be finite, with s below S."
        s, S = box.admit(guess)
        residuals, cost = self._residuals(s, S, params)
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
