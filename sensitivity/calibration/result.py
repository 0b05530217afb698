"""The outcome of a calibration: the fit, its intervals, and what the targets cannot tell."""

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sensitivity._common.formatting import counted, number
from spotinv_jax import Params
from spotinv_jax._core.display import Displayed, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration(Displayed):
    """The best fit found, and what the targets can and cannot tell.

    Attributes
    ----------
    params, start
        The item at the fit, and as it was given.
    converged
        Whether the optimiser stopped because it could do no better.
    targets_met
        Whether every residual is within the tolerance, or the model's own error.
    residuals
        The scaled misfit of each target, in the order of `to_pandas`. It is 50 where the
        model has no value, as for a policy above the price ceiling.
    standard_error, interval
        For each fitted field, its standard error and its 95% interval. They are infinite
        where the targets cannot bound it, as when there are no more targets than fields.
    correlation
        Between the fields that have a finite standard error, as ``[field][field]``.
    unidentified
        The fields that the targets do not pin down, alone or in combination.
    held
        Those of them that barely move any target, and so kept their starting values.
    combinations
        Joint changes of fields that leave the targets all but unchanged.
    on_bound
        The fields that ended on a bound, or on μ = α.
    evaluations
        How many times the targets were solved.
    """

    params: Params
    start: Params
    model: str
    fit: tuple[str, ...]
    converged: bool
    targets_met: bool
    residuals: np.ndarray
    standard_error: dict[str, float]
    interval: dict[str, tuple[float, float]]
    correlation: dict[str, dict[str, float]]
    unidentified: tuple[str, ...]
    held: tuple[str, ...]
    combinations: tuple[dict[str, float], ...]
    on_bound: tuple[str, ...]
    evaluations: int
    _table: pd.DataFrame = dataclasses.field(repr=False)

    def to_pandas(self) -> pd.DataFrame:
        """Return a row a target: its row, price, output, target, fitted value and residual."""
        return self._table.copy()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the fitted against the target policies."""
        from sensitivity.calibration.plots import plot_fit

        return plot_fit(self, ax=ax)

    @property
    def message(self) -> str:
        """How the fit ended and what to beware of, a sentence or two a line."""
        return "\n".join([self._outcome(), *self._warnings()])

    def _outcome(self) -> str:
        stop = "converged" if self.converged else "stopped without converging (raise max_steps)"
        worst = self._table.loc[self._table["residual"].abs().idxmax()]
        where = f"{worst['output']} in row {worst['row'] + 1}"
        if self.targets_met:
            return f"The optimiser {stop}, and the targets were met."
        if missing := int(self._table["fitted"].isna().sum()):
            return (
                f"The optimiser {stop}, but the targets were not met: the model has no value "
                f"for {counted(missing, 'target')}, such as {where}. Its price may be above "
                "the price ceiling for all the parameters tried."
            )
        return (
            f"The optimiser {stop}, but the targets were not met. This is the best fit found; "
            f"the largest miss is {where}: {worst['fitted']:.5g} against {worst['target']:.5g}."
        )

    def _warnings(self) -> list[str]:
        lines = [
            f"The targets say next to nothing about {name}, so it keeps its starting value, "
            "which the other figures take as true."
            for name in self.held
        ]
        for change in self.combinations:
            moves = " and ".join(f"{name} by {amount:+.3g}" for name, amount in change.items())
            lines.append(f"Not identified: changing {moves} barely moves the targets.")
            if set(change) == {"mu", "alpha"} and math.isclose(*change.values(), rel_tol=0.2):
                gap = self.params.alpha - self.params.mu
                lines.append(f"They do reveal alpha - mu, which is {gap:.4g}.")
        if self.on_bound:
            lines.append(f"On a bound, where intervals are only rough: {', '.join(self.on_bound)}.")
        if len(self.residuals) <= len(self.fit) - len(self.held):
            lines.append("Standard errors need more targets than fitted parameters.")
        return lines

    def _sections(self) -> list[Section]:
        header, rows = ("", "start", "fit", "std. error", "95% from", "to"), []
        for name in self.fit:
            values = (f"{getattr(item, name):.6g}" for item in (self.start, self.params))
            interval = (number(end, digits=4) for end in self.interval[name])
            rows.append([name, *values, number(self.standard_error[name], digits=2), *interval])
        known = list(self.correlation)
        lines = [
            f"Correlation of {a} and {b}: {self.correlation[a][b]:+.3f}"
            for i, a in enumerate(known)
            for b in known[i + 1 :]
        ]
        title = f"Fit of the {self.model!r} model to {counted(len(self.residuals), 'target')}"
        return [Section(title, (), header, rows, [*lines, *self.message.splitlines()])]
