"""The outcome of a calibration: the fit, its intervals, and what the targets cannot tell."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from sensitivity._common.figures import counted, number
from sensitivity.calibration.objective import Point
from sensitivity.calibration.search import as_matrix, informative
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
        For each fitted field, its standard error and its 95% interval, which stays within its
        domain and its bounds. The error is infinite where the targets cannot bound the field, as
        when there are no more targets than fields.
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

    def as_json(self) -> dict[str, Any]:
        """Return the fit as data."""
        fields = {name: x for name, x in dataclasses.asdict(self).items() if name != "_table"}
        return fields | {
            "params": self.params.given(),
            "start": self.start.given(),
            "targets": self.to_pandas().to_dict("records"),
            "message": self.message,
        }

    def to_pandas(self) -> pd.DataFrame:
        """Return a row a target: its row, price, output, target, fitted value and residual."""
        return self._table.copy()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the fitted against the target policies."""
        from sensitivity.plots import plot_fit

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
        missing = int(self._table["fitted"].isna().sum())
        if missing:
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
        explained = {*self.held, *(name for change in self.combinations for name in change)}
        lines += [
            f"Not identified: the targets scatter too much to pin down {name}."
            for name in self.unidentified
            if name not in explained
        ]
        if self.on_bound:
            lines.append(f"On a bound, where intervals are only rough: {', '.join(self.on_bound)}.")
        if len(self.residuals) <= len(self.fit) - len(self.held):
            lines.append("Standard errors need more targets than fitted parameters.")
        return lines

    def _sections(self) -> list[Section]:
        header = ("", "start", "fit", "std. error", "95% from", "to")
        rows = []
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


# What the Jacobian at a fit says about how well each parameter is known.

# A direction is unidentified if errors the size of the noise floor could move the fit this far
# along it. In these coordinates that is about a third of a parameter's size.
TOO_LOOSE = 1 / 3
# So is a field whose interval reaches further than this to each side: about its own size.
TOO_WIDE = 1.0
# A parameter takes part in a direction if it has at least this share of it.
_PART = 0.1
# A kind of target gets a variance of its own from this many degrees of freedom.
_OWN_VARIANCE = 2.0


def noise_floor(point: Point, tolerance: float) -> float:
    """Return the misfit that means nothing: the model's own error, or the tolerance."""
    return max(float(point.residual_error.max()), tolerance)


def insensitive(point: Point, tolerance: float) -> np.ndarray:
    """Mark the coordinates that, even alone, barely move the targets."""
    strength = np.linalg.norm(as_matrix(point.jacobian), axis=0)
    return ~informative(point) | (TOO_LOOSE * strength < noise_floor(point, tolerance))


def _spectrum(point: Point, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the strength of each principal direction of the free coordinates."""
    jacobian = as_matrix(point.jacobian)[:, free]
    padded = np.vstack([jacobian, np.zeros((free.sum(), free.sum()))])
    _, strength, axes = np.linalg.svd(padded, full_matrices=False)
    return strength, axes @ np.eye(len(free))[free]


def loose_directions(point: Point, free: np.ndarray, tolerance: float) -> np.ndarray:
    """Return, as rows, the joint changes of the free coordinates that the targets miss."""
    strength, axes = _spectrum(point, free)
    loose = axes[TOO_LOOSE * strength < noise_floor(point, tolerance)]
    largest = np.take_along_axis(loose, np.abs(loose).argmax(axis=1, keepdims=True), axis=1)
    return np.where(np.abs(loose) >= _PART, loose * np.sign(largest), 0.0)


class Spread(NamedTuple):
    """The covariance of the coordinates, and the degrees of freedom of each variance.

    Both are meaningful only where `known`.
    """

    covariance: np.ndarray
    freedom: np.ndarray
    known: np.ndarray


def spread(point: Point, used: np.ndarray, free: np.ndarray) -> Spread:
    """Estimate the covariance from the scatter of the `used` residuals.

    Reorder points, order-up-to levels and costs are rarely equally noisy, so each kind
    has its own variance where it has enough targets (a sandwich estimate). The degrees
    of freedom are Satterthwaite's.
    """
    strength, axes = _spectrum(point, free)
    seen = strength > np.linalg.norm(point.residual_error)
    known = free & ~np.any(np.abs(axes[~seen]) >= _PART, axis=0)
    size = len(free)
    if used.sum() <= free.sum() or not seen.any():
        return Spread(np.zeros((size, size)), np.ones(size), np.zeros(size, bool))

    jacobian = point.jacobian[used]
    residual = point.residual[used]
    kind = np.nonzero(used)[1]
    influence = axes[seen].T / strength[seen] ** 2 @ axes[seen] @ jacobian.T
    room = 1 - np.einsum("tk,kt->t", jacobian, influence)  # one minus the leverage
    groups = [kind == k for k in np.unique(kind)]
    if any(room[group].sum() < _OWN_VARIANCE for group in groups):
        groups = [kind >= 0]

    freedom = np.array([room[group].sum() for group in groups])
    shapes = np.array([influence[:, group] @ influence[:, group].T for group in groups])
    variances = np.array([np.sum(residual[group] ** 2) for group in groups]) / freedom
    variances += np.mean(point.residual_error[used] ** 2)
    parts = variances[:, None] * np.diagonal(shapes, axis1=1, axis2=2)
    shares = parts / np.where(known, parts.sum(axis=0), 1.0)
    combined = 1 / np.where(known, np.sum(shares**2 / freedom[:, None], axis=0), 1.0)
    return Spread(np.tensordot(variances, shapes, 1), combined, known)
