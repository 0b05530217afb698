"""Saying where in the ranges the points without a policy lie."""

from collections.abc import Sequence

import numpy as np

from sensitivity._common.formatting import counted
from spotinv_jax import Status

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
