"""Many solutions and their gradients, as arrays, a DataFrame or a Dataset."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import numpy as np

from sensitivity._common.formatting import counted
from sensitivity._common.items import by_name, elasticity
from spotinv_jax import Params, Solution, Status
from spotinv_jax._core.display import Displayed, Section
from spotinv_jax.extend import Results
from spotinv_jax.fields import OUTPUTS

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_STATUS_NAMES = [status.name for status in Status]


def describe_counts(counts: dict[Status, int], noun: str = "point") -> str:
    """Return, say, "12 points: 10 OK, 2 NO_ORDER"."""
    parts = ", ".join(f"{count:,} {status.name}" for status, count in counts.items() if count)
    return f"{counted(sum(counts.values()), noun)}: {parts or 'none'}"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep(Displayed):
    """The fields of a `Solution` for many points, as NumPy arrays of one shape.

    Attributes
    ----------
    axes
        The values along each axis of a `sweep`, in order. Empty for a `batch`.
    jacobian
        Derivatives as ``jacobian[output][field]``, NaN where the output is.
    error
        Estimated absolute error of each output, as ``error[output]``.
    """

    params: Params
    axes: dict[str, np.ndarray]
    model: str
    wrt: tuple[str, ...]
    s: np.ndarray
    S: np.ndarray
    order_quantity: np.ndarray
    cost: np.ndarray
    status: np.ndarray
    residual: np.ndarray
    steps: np.ndarray
    jacobian: dict[str, dict[str, np.ndarray]]
    error: dict[str, np.ndarray]

    @classmethod
    def of(
        cls,
        params: Params,
        axes: dict[str, np.ndarray],
        model: str,
        wrt: tuple[str, ...],
        found: Results,
    ) -> "Sweep":
        """Name the arrays of `found`, without copying them."""
        return cls(
            params,
            axes,
            model,
            wrt,
            **{output: found.value[..., i] for i, output in enumerate(OUTPUTS)},
            status=found.status,
            residual=found.residual,
            steps=found.steps,
            jacobian=by_name(found.jacobian, wrt),
            error={output: found.value_error[..., i] for i, output in enumerate(OUTPUTS)},
        )

    @property
    def ok(self) -> np.ndarray:
        """Where the status is `OK`."""
        return self.status == Status.OK

    @property
    def solution(self) -> Solution:
        """The values alone."""
        return Solution(self.s, self.S, self.cost, self.status, self.residual, self.steps)

    @property
    def counts(self) -> dict[Status, int]:
        """How many points have each status."""
        return {status: int(np.sum(self.status == status)) for status in Status}

    @functools.cached_property
    def elasticity(self) -> dict[str, dict[str, np.ndarray]]:
        """Elasticities, indexed like `jacobian`."""
        return {
            output: {
                name: elasticity(gradient, getattr(self.params, name), getattr(self, output))
                for name, gradient in gradients.items()
            }
            for output, gradients in self.jacobian.items()
        }

    def _results(self) -> dict[str, np.ndarray]:
        values = {name: getattr(self, name) for name in (*OUTPUTS, "status")}
        gradients = {
            f"d{output}_d{name}": self.jacobian[output][name]
            for output in OUTPUTS
            for name in self.wrt
        }
        return values | gradients

    def _varied(self) -> dict[str, np.ndarray]:
        names = self.axes or [name for name, x in self.params.given().items() if np.ndim(x)]
        return {name: np.broadcast_to(getattr(self.params, name), self.s.shape) for name in names}

    def to_pandas(self) -> "pd.DataFrame":
        """Return a row a point: the fields that vary, the results, then ``dS_dmu`` and so on.

        The status is given by name.
        """
        import pandas as pd

        columns = {
            name: np.ravel(array) for name, array in (self._varied() | self._results()).items()
        }
        columns["status"] = pd.Categorical.from_codes(columns["status"], _STATUS_NAMES)
        return pd.DataFrame(columns)

    def to_xarray(self) -> "xr.Dataset":
        """Return the columns of `to_pandas` on the grid, with the status as its number."""
        try:
            import xarray as xr
        except ImportError as error:
            raise ImportError("to_xarray needs xarray: run `pip install xarray`.") from error
        dims = list(self.axes) or [f"dim_{i}" for i in range(self.s.ndim)]
        variables, fields = (
            {name: (dims, array) for name, array in arrays.items()}
            for arrays in (self._results(), self._varied())
        )
        return xr.Dataset(variables, self.axes or fields, attrs={"model": self.model})

    def __repr__(self) -> str:
        counts = describe_counts(self.counts)
        return f"Sweep of the {self.model!r} model, shape {self.s.shape}, {counts}"

    def _sections(self) -> list[Section]:
        values = {name: getattr(self, name) for name in OUTPUTS}
        section = Section.of_columns(repr(self), self._varied() | values | {"status": self.status})
        rows = [
            [*row[:-1], _STATUS_NAMES[int(row[-1])] if row[-1].isdigit() else row[-1]]
            for row in section.rows
        ]
        return [dataclasses.replace(section, rows=rows)]
