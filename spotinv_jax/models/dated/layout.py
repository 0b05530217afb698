"""What decides a plan's compiled program, and how its calendar is packed into one vector."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from spotinv_jax.fields import NO_LIMIT
from spotinv_jax.models.dated.supply import Breaks, OpenOrders
from spotinv_jax.params import Numeric
from spotinv_jax.processes.profiles import Curve, Seasons

Profile = tuple[Numeric, Numeric]

# Lists are padded to a multiple of these lengths, so that most share one compiled program.
_PROFILES = 48
_SUPPLIES = 8


class PlanLayout(NamedTuple):
    """The counts of dates, and of the padded quotes, seasons, breaks and open orders.

    A `known_price` needs one price node, and is solved several times as fast. A plain item has no
    room for breaks or open orders. Any other has both, and all the fields of `SUPPLY` but those of
    a `contract`, so that there are few programs to compile.
    """

    steps: int
    quotes: int
    seasons: int
    known_price: bool
    breaks: int = 0
    open_orders: int = 0
    contract: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether the problem has nothing of the supply but the supplier's terms."""
        return not self.breaks

    def unpack(self, constants: Float[Array, " constant"]) -> dict[str, Any]:
        """Return the calendar's part of a `DatedTheta`."""
        lengths = np.repeat([1, self.quotes, self.seasons, self.breaks, self.open_orders], 2)
        period, quoted, *lists, leftover = jnp.split(constants, np.cumsum(lengths))
        found = {"times": period * np.arange(self.steps + 1), "quoted": quoted[0]}
        plain = found | {"curve": Curve(*lists[:2]), "seasons": Seasons(*lists[2:4])}
        if self.is_plain:
            return plain
        supply = {"breaks": Breaks(*lists[4:6]), "open_orders": OpenOrders(*lists[6:])}
        return plain | supply | {"leftover": leftover[0]}


def profile_length(profile: Profile | None) -> int:
    """Return the padded length of a curve or of seasons."""
    return _rounded_up(profile, _PROFILES)


def supply_length(pair: Profile | None) -> int:
    """Return the padded length of breaks or of open orders."""
    return _rounded_up(pair, _SUPPLIES)


def _rounded_up(pair: Profile | None, unit: int) -> int:
    return -(-len(pair[0]) // unit) * unit if pair else unit


def padded_profile(profile: Profile | None) -> list[Numeric]:
    """Return the two halves of a profile. The padding repeats its last value at later times."""
    times, values = profile or (np.ones(1), np.ones(1))
    more = np.arange(1, profile_length(profile) - len(times) + 1)
    return [times, times[-1] + more * (1 + abs(times[-1])), values, values[-1] + 0 * more]


def padded_supply(breaks: Profile | None, open_orders: Profile | None) -> list[Numeric]:
    """Return both pairs. The padding is breaks that no order reaches, and orders of nothing."""
    (quantities, discounts), (times, due) = (x or np.zeros((2, 0)) for x in (breaks, open_orders))
    beyond = NO_LIMIT * np.arange(1, supply_length(breaks) - len(quantities) + 1)
    none = np.zeros(supply_length(open_orders) - len(times))
    return [quantities, beyond, discounts, 0 * beyond, times, none, due, none]
