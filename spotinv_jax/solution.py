"""What a solve returns."""

import dataclasses
import enum

import jax
import numpy as np

from spotinv_jax._core.display import Displayed, Section
from spotinv_jax.fields import OUTPUTS
from spotinv_jax.params import Numeric


class Status(enum.IntEnum):
    """How a solve ended. `message` explains it and names a remedy."""

    OK = 0
    NO_ORDER = 1
    INVALID = 2
    NO_SOLUTION = 3
    NOT_CONVERGED = 4

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.name

    def __format__(self, spec: str) -> str:
        return format(self.value if spec[-1:] in tuple("bdefgnox%") else self.name, spec)


def status_names(codes: Numeric) -> np.ndarray:
    """Return the name of each status in an array."""
    return np.vectorize(lambda code: Status(code).name, [object])(codes)


_MESSAGES = {
    Status.OK: "Solved. Order up to S when stock is at or below s.",
    Status.NO_ORDER: (
        "The price is at or above the price ceiling, or in a plan too high for today, so no "
        "order pays: s and S do not exist, but the cost is valid. Wait for a lower price, or "
        "check that shortage_cost is not too low."
    ),
    Status.INVALID: (
        "A parameter is outside the model's domain. Solve this row on its own, outside "
        "any JAX transform, for an error that names the field."
    ),
    Status.NO_SOLUTION: (
        "This model's equations have no solution here, or one that is no minimum. For the "
        "'paper' model, try a lower price or stock. For your own, try another guess."
    ),
    Status.NOT_CONVERGED: (
        "Newton's method did not converge. Check that all fields use the same units, "
        "or try another resolution, or for your own model another guess. An emulator says this "
        "near where it missed its tolerance: narrow its ranges, or use the model itself."
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution(Displayed):
    """An (s, S) policy at today's price and its expected cost.

    Attributes
    ----------
    s, S
        Order up to `S` when stock is at or below `s`. NaN unless `ok`.
    cost
        Expected discounted cost from the present stock on, purchases included.
        NaN unless the status is `OK` or `NO_ORDER`.
    status
        The integer value of a `Status`.
    residual
        Largest residual of the model's scaled equations at the returned point.
    steps
        Newton steps taken, summed over grids where the model has several.
    """

    s: Numeric
    S: Numeric
    cost: Numeric
    status: Numeric
    residual: Numeric
    steps: Numeric

    @property
    def order_quantity(self) -> Numeric:
        """Size of an order placed at the reorder point, S - s."""
        return self.S - self.s

    @property
    def ok(self) -> Numeric:
        """Whether the status is `OK`, so that s, S and cost are all numbers."""
        return self.status == Status.OK.value

    def _sections(self) -> list[Section]:
        columns = {name: getattr(self, name) for name in OUTPUTS}
        return [Section.of_columns("Solution", columns | {"status": status_names(self.status)})]
