"""`Calendar`: the model with order dates."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from spotinv_jax._core.domain import HALF_A_REVERSION
from spotinv_jax.fields import FIELDS, TERMS
from spotinv_jax.model import Engine, Model, refuse_others
from spotinv_jax.models.dated.engine import dated_engine
from spotinv_jax.models.dated.parts import BUILT_IN, Parts
from spotinv_jax.models.dated.theta import ROUNDING, Terms
from spotinv_jax.params import Numeric, Params
from spotinv_jax.precision import as_float64, float64_params, is_traced

Profile = tuple[Numeric, Numeric]

_LEAVES = "period", "forward", "demand"
# Profiles are padded to a multiple of this length, so that most share one compiled program.
_PADDED = 48


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calendar(Model):
    """The dates on which orders may be placed, and what is known of price and demand by date.

    It is a model, so it goes wherever a model's name does. It is also a pytree: its period,
    prices and factors can be differentiated or mapped over. Times are in the item's own unit.

    Parameters
    ----------
    period
        The time from one date to the next. The first date is today.
    steps
        How many dates there are. Costs run to the horizon, ``period * steps``.
    forward
        ``(maturities, prices)``: the expected price is linear in its logarithm from today's
        through these points, and flat after the last. ``mu`` and ``long_run_price`` are then not
        used. Left out, the item's own expected price is used.
    demand
        ``(starts, factors)``: from ``starts[i]`` on, demand is ``factors[i]`` times the item's.

    Raises
    ------
    ValueError
        If the period or a price is not positive, a factor is negative, `steps` is not a whole
        number from 1 up, times are out of order, or the two halves of a pair differ in length.

    Examples
    --------
    >>> Calendar(period=1 / 52, steps=52, forward=([0.25, 0.5], [3.4, 3.1]))
    Calendar(period=0.01923, steps=52, forward=<2 prices>)
    """

    period: Numeric
    steps: int
    forward: Profile | None = None
    demand: Profile | None = None

    name = "dated"
    summary = "the best orders on set dates, within the supplier's terms. Its cost is to a horizon."
    exact = True
    parts: ClassVar[Parts] = BUILT_IN

    def __post_init__(self) -> None:
        if (
            isinstance(self.steps, bool)
            or not isinstance(self.steps, numbers.Integral)
            or self.steps < 1
        ):
            raise ValueError(f"steps is {self.steps!r}, but must be a whole number, 1 or more.")
        period = as_float64("period", self.period)
        if period.ndim or not (is_traced(period) or 0 < period < np.inf):
            raise ValueError(f"period is {period}, but must be one finite number greater than 0.")
        vars(self).update(
            period=period if is_traced(period) else float(period),
            steps=int(self.steps),
            forward=_checked("forward", self.forward, "maturities", "prices", positive=True),
            demand=_checked("demand", self.demand, "starts", "factors", positive=False),
        )

    @property
    def horizon(self) -> Numeric:
        """The time at which the plan ends, and what is left is valued at that day's price."""
        return self.period * self.steps

    def elapsed(self, time: Numeric) -> np.ndarray:
        """Return the mean demand from today to each concrete `time`, per unit of demand rate."""
        starts, factors = self.demand or ([], [])
        edges = np.clip([0, *starts, np.inf], 0, np.asarray(time)[..., None])
        return np.diff(edges) @ np.array([1.0, *factors])

    def quoted(self, today: float, time: Numeric) -> np.ndarray:
        """Return the forward curve's price at each concrete `time`, given `today`'s."""
        maturities, prices = self.forward or ([], [])
        return np.exp(np.interp(time, [0, *maturities], np.log([today, *prices])))

    def replace(self, **changes: Any) -> Self:
        """Return a copy with the given arguments changed."""
        return dataclasses.replace(self, **changes)

    def engine_for(self, params: Params) -> Engine:
        """Return the engine for a calendar of this size, and refuse a field that it lacks."""
        refuse_others(params, FIELDS, "A Calendar")
        return dated_engine(*self._sizes(params))

    def _sizes(self, params: Params) -> tuple[int, int, int, bool]:
        """Return the counts of dates, quotes and seasons, and whether the price is known."""
        pulled, aimed = params.reversion_rate is not None, params.long_run_price is not None
        if pulled != aimed and self.forward is None and not self.parts.prices:
            raise ValueError(HALF_A_REVERSION)
        known_price = not is_traced(params.sigma) and not np.any(params.sigma)
        known_price = known_price and not self.parts.prices
        return self.steps, _length(self.forward), _length(self.demand), known_price

    def constants(self) -> Numeric:
        """Return the period, whether there is a curve, and both profiles, padded."""
        xp: Any = jnp if is_traced(self) else np
        parts = [xp.asarray([self.period, self.forward is not None], float)]
        for profile in (self.forward, self.demand):
            times, values = profile or (np.ones(1), np.ones(1))
            more = np.arange(1, _length(profile) - len(times) + 1)
            parts += [times, times[-1] + more * (1 + abs(times[-1])), values, values[-1] + 0 * more]
        return xp.concatenate(parts)

    def deltas(self, by_constants: Numeric) -> list[float]:
        """Pick the curve's prices from a gradient in `constants`. The padding repeats the last."""
        count, padded = len(self.forward[0]) if self.forward else 0, _length(self.forward)
        by_price = by_constants[2 + padded : 2 + 2 * padded]
        return np.add.reduceat(by_price, np.arange(count)).tolist()

    def ignores(self) -> Mapping[str, str]:
        """Return the fields that a curve replaces."""
        replaced = ("mu", "long_run_price") if self.forward else ()
        return dict.fromkeys(replaced, "the forward curve sets the expected price")

    def cautions(self, params: Params) -> list[str]:
        """Warn of a largest order that is less than a period's mean demand."""
        if params.max_order is None:
            return []
        used = params.demand_rate * self.elapsed(self.horizon) / self.steps
        terms = {name: getattr(params, name) or 0.0 for name in TERMS}
        most = Terms.of(float64_params(params, **terms)).most
        if most >= used * (1 - ROUNDING):
            return []
        return [
            f"max_order cannot keep up with demand: an order is at most {most:,.6g}, and a period "
            f"uses {used:,.4g} on average. Once the stock is gone, the backlog grows."
        ]

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        """Return the leaves, for JAX. The count of steps, and any parts, decide the program."""
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _LEAVES]
        return leaves, tuple(sorted((k, x) for k, x in vars(self).items() if k not in _LEAVES))

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: tuple) -> Self:
        """Return a calendar without checking it, since the leaves may be gradients."""
        calendar = object.__new__(cls)
        vars(calendar).update(zip(_LEAVES, leaves, strict=True), **dict(static))
        return calendar

    def __repr__(self) -> str:
        period = f"{self.period:.4g}" if isinstance(self.period, float) else self.period
        profiles = ("forward", self.forward, "prices"), ("demand", self.demand, "factors")
        sizes = "".join(f", {name}=<{np.size(x[1])} {noun}>" for name, x, noun in profiles if x)
        return f"Calendar(period={period}, steps={self.steps}{sizes})"


def _length(profile: Profile | None) -> int:
    return -(-len(profile[0]) // _PADDED) * _PADDED if profile else _PADDED


def _checked(name: str, profile: Any, when: str, what: str, positive: bool) -> Profile | None:
    """Return a profile as two arrays. Traced numbers are left for the solve to check."""
    if profile is None:
        return None
    if not hasattr(profile, "__len__") or len(profile) != 2:
        raise ValueError(f"{name} must be a pair: ({when}, {what}).")
    times, values = map(as_float64, (when, what), profile)
    if times.ndim != 1 or times.shape != values.shape or not times.size:
        raise ValueError(
            f"{name} needs two flat lists of one length, but its {when} have the shape "
            f"{times.shape} and its {what} {values.shape}."
        )
    for noun, array, signed in ((when, times, positive), (what, values, True)):
        if not is_traced(array):
            wrong = ~np.isfinite(array) | (signed & (array <= 0 if positive else array < 0))
            sign = " and greater than 0" if positive else " and 0 or greater" if signed else ""
            if wrong.any():
                raise ValueError(
                    f"The {noun} include {array[wrong][0]:g}, but must be finite{sign}."
                )
    if not is_traced(times) and (late := np.flatnonzero(np.diff(times) <= 0)).size:
        first, second = times[late[0] : late[0] + 2]
        raise ValueError(f"The {when} must be in rising order, but {second:g} follows {first:g}.")
    return tuple(x if is_traced(x) else x.copy() for x in (times, values))
