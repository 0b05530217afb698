"""Sobol indices by output and field, with their intervals and warnings."""

import dataclasses
import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sensitivity._common.figures import counted, figure, percent, plain
from sensitivity.studies.analysis import QUANTILES, SAMPLING_SLACK, Finding
from spotinv_jax import Status
from spotinv_jax._core.display import Displayed, Section
from spotinv_jax.fields import OUTPUTS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Table = dict[str, dict[str, float]]
_TABLES = ("S1", "S1_conf", "ST", "ST_conf", "dgsm")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study(Displayed):
    """Sobol indices, each indexed as ``[output][field]`` and named as in SALib.

    Attributes
    ----------
    S1, ST
        The share of the output's variance that a field causes alone, and with its
        interactions. They are 0 for a constant output, and NaN if any point has no value.
    S1_conf, ST_conf
        The half-widths of their 95% intervals, the fit's error included.
    dgsm
        An upper bound on `ST`, from the mean squared gradient.
    quantiles
        As ``quantiles[output][0.95]``. They are among the points that have a value.
    share, rejected
        By output: the share of the points that have a value; and if it was sampled, the widest
        interval that a polynomial gave.
    method, misfit
        By output: ``"polynomial"``, ``"sampling"``, ``"constant"`` or ``"none"``, and the share
        of the variance that the polynomial missed on points left out of its fit.
    solves, counts
        How many points were solved, and how many had each status.
    notes
        What to beware of, as sentences.
    """

    model: str
    fields: tuple[str, ...]
    S1: Table
    S1_conf: Table
    ST: Table
    ST_conf: Table
    dgsm: Table
    quantiles: dict[str, dict[float, float]]
    method: dict[str, str]
    misfit: dict[str, float]
    solves: int
    counts: dict[Status, int]
    notes: tuple[str, ...]
    share: dict[str, float] | None = None
    rejected: dict[str, float] | None = None

    @classmethod
    def of(
        cls,
        model: str,
        fields: tuple[str, ...],
        findings: Sequence[Finding],
        points: np.ndarray,
        status: np.ndarray,
        tolerance: float,
    ) -> "Study":
        """Name the `findings`, and note what went wrong among the `points`."""
        found = dict(zip(OUTPUTS, findings, strict=True))
        tables = {
            table: {
                output: dict(
                    zip(
                        fields,
                        (x.indices._asdict() | {"dgsm": x.dgsm})[table].tolist(),
                        strict=True,
                    )
                )
                for output, x in found.items()
            }
            for table in _TABLES
        }
        notes = failure_notes(fields, points, status)
        missing = [output for output, x in found.items() if x.method == "none"]
        if missing:
            notes.append(
                f"So there are no indices for {', '.join(missing)}: those of the other points "
                "alone would be wrong. Narrow the ranges named above."
            )
        for output, x in found.items():
            if x.method == "constant":
                notes.append(f"{output} does not change over these ranges, so its indices are 0.")
            elif x.indices.widest > (SAMPLING_SLACK if x.method == "sampling" else 1) * tolerance:
                notes.append(
                    f"The intervals for {output} are wider than was asked. Raise max_solves."
                )
        return cls(
            model,
            fields,
            **tables,
            quantiles={
                o: dict(zip(QUANTILES, x.quantiles.tolist(), strict=True)) for o, x in found.items()
            },
            method={output: x.method for output, x in found.items()},
            misfit={output: float(x.misfit) for output, x in found.items()},
            solves=len(points),
            counts={kind: int(np.sum(status == kind)) for kind in Status},
            notes=tuple(notes),
            share={output: x.share for output, x in found.items()},
            rejected={output: x.rejected for output, x in found.items()},
        )

    def ranked(self, output: str) -> list[str]:
        """Return the fields, from the one that matters most for `output`."""
        return sorted(self.fields, key=lambda field: -self.ST[output][field])

    def to_pandas(self) -> pd.DataFrame:
        """Return a row for each output and field, ranked."""
        return pd.DataFrame(
            {"output": output, "parameter": field}
            | {table: getattr(self, table)[output][field] for table in _TABLES}
            for output in OUTPUTS
            for field in self.ranked(output)
        )

    def to_json(self) -> str:
        """Return the whole result as strict JSON."""
        counts = {status.name: count for status, count in self.counts.items()}
        data: dict[str, Any] = dataclasses.asdict(self) | {"counts": counts}
        return json.dumps(plain(data), indent=2, allow_nan=False)

    def plot(self, of: str = "S", ax: "Axes | None" = None) -> "Axes":
        """Draw the indices of one output."""
        from sensitivity.plots import plot_study

        return plot_study(self, of, ax)

    def _section(self, output: str) -> Section:
        if self.method[output] == "constant" or np.isnan(self.quantiles[output][0.5]):
            return Section("")
        low, middle, high = (figure(self.quantiles[output][q]) for q in (0.05, 0.5, 0.95))
        title = f"{output}: {middle}, and 90% of the time {low} to {high}"
        if self.method[output] == "none":
            share = percent(self.share[output] if self.share else np.nan, 2)
            return Section(title, [f"That is among the {share} of the points that have a value."])
        how = f"From a polynomial that misses {self.misfit[output]:.1e} of the variance."
        if self.method[output] == "sampling":
            width = f" (±{self.rejected[output]:.2g})" if self.rejected else ""
            how = f"From sampling, since a polynomial's intervals{width} were wider than was asked."
        rows = [
            [
                field,
                *(
                    f"{getattr(self, n)[output][field]:.3f} ± "
                    f"{max(getattr(self, f'{n}_conf')[output][field], 0.001):.3f}"
                    for n in ("ST", "S1")
                ),
                f"{self.dgsm[output][field]:.3f}",
            ]
            for field in self.ranked(output)
        ]
        header = "", "total (ST)", "alone (S1)", "DGSM bound"
        return Section(title, [how], header, rows)

    def _sections(self) -> list[Section]:
        solved = f"From {self.solves:,} solves."
        title = f"Shares of the variance in the {self.model!r} model"
        return [Section(title, [solved], notes=self.notes), *map(self._section, OUTPUTS)]


# Saying where in the ranges the points without a policy lie.

_MEANING = {
    Status.NO_ORDER: "place no order, since the price is above the ceiling",
    Status.INVALID: "are outside the model's domain, as when mu is above alpha without a capacity",
    Status.NO_SOLUTION: "have no solution in this model",
    Status.NOT_CONVERGED: "did not converge",
}
# An input is named if its failures lie this many standard errors from the middle of its range.
_TELLING = 3.0


def places(names: Sequence[str], x: np.ndarray, marked: np.ndarray) -> str:
    """Say where among the points `x` those that are `marked` lie."""
    rank = (x.argsort(axis=0).argsort(axis=0) + 0.5) / len(x) - 0.5
    # Whichever are fewer, the marked or the rest, show the more clearly where they lie.
    lean = rank[marked].sum(axis=0) * np.sqrt(12 * len(x) / max(marked.sum() * (~marked).sum(), 1))
    order = np.argsort(-np.abs(lean))
    return ", and ".join(
        f"{names[i]} is {'high' if lean[i] > 0 else 'low'} "
        f"({x[marked, i].min():.4g} to {x[marked, i].max():.4g})"
        for i in [i for i in order if abs(lean[i]) > _TELLING] or order[:2]
    )


def failure_notes(names: Sequence[str], x: np.ndarray, status: np.ndarray) -> list[str]:
    """Return a note for each kind of failure among the points `x`."""
    notes = []
    for kind in (kind for kind in _MEANING if np.any(status == kind)):
        failed = status == kind
        where = (
            "They fill the ranges."
            if failed.all()
            else f"They lie where {places(names, x, failed)}."
        )
        notes.append(
            f"{failed.sum():,} of {counted(len(x), 'point')} ({failed.mean():.1%}) "
            f"{_MEANING[kind]} ({kind.name}). {where}"
        )
    return notes
