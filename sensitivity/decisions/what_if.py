"""For the inputs that matter most: where the decision flips, and what a mistake costs."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sensitivity.decisions.flipping import break_even
from sensitivity.decisions.mistakes import Regret, regret_in_parts
from spotinv_jax import Calendar, Params
from spotinv_jax.extend import Model

WRONG_BY = 0.2
# The buyer sees these on every date, so they cannot stay wrong.
_SEEN = ("y_bar", "stock")


class Stake(NamedTuple):
    """One input's value, that at which today's decision flips, and the cost of being wrong.

    That is by unit of time, for the worse of the two directions. It is NaN if there is none.
    """

    value: float
    break_even: float
    regret: float
    mostly_ceiling: bool


@dataclasses.dataclass(frozen=True)
class WhatIf:
    """What is at stake in each of some fields."""

    stakes: dict[str, Stake]

    @classmethod
    def of(
        cls, params: Params, names: Sequence[str], model: str | Model, resolution: int
    ) -> "WhatIf":
        """Find them for one item that has a decision."""
        horizon = model.horizon if isinstance(model, Calendar) else np.inf
        annuity = params.alpha / -np.expm1(-params.alpha * horizon)

        def stake(name: str, flip: float) -> Stake:
            value, regrets = getattr(params, name), []
            for factor in () if name in _SEEN else (1 - WRONG_BY, 1 + WRONG_BY):
                with contextlib.suppress(ValueError):  # nobody believes in an invalid item
                    believed = params.replace(**{name: factor * value})
                    regrets.append(regret_in_parts(params, believed, model, resolution))
            worst = max(regrets, default=Regret(np.nan))
            return Stake(value, flip, annuity * worst.cost, worst.mostly_ceiling)

        flips = break_even(params, names, model, resolution=resolution)
        return cls({name: stake(name, flip) for name, flip in flips.items()})

    def as_json(self) -> dict[str, Any]:
        """Return them as data."""
        return {name: stake._asdict() for name, stake in self.stakes.items()}
