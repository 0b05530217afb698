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


def failure_notes(names: Sequence[str], x: np.ndarray, status: np.ndarray) -> list[str]:
    """Return a note for each kind of failure among the points `x`."""
    notes, rank = [], (x.argsort(axis=0).argsort(axis=0) + 0.5) / len(x) - 0.5
    for kind in (kind for kind in _MEANING if np.any(status == kind)):
        failed = status == kind
        # Whichever are fewer, the failures or the rest, show the more clearly where they lie.
        lean = rank[failed].sum(axis=0) * np.sqrt(
            12 * len(x) / max(failed.sum() * (~failed).sum(), 1)
        )
        order = np.argsort(-np.abs(lean))
        telling = [i for i in order if abs(lean[i]) > _TELLING] or order[:2]
        places = [
            f"{names[i]} is {'high' if lean[i] > 0 else 'low'} "
            f"({x[failed, i].min():.4g} to {x[failed, i].max():.4g})"
            for i in telling
        ]
        where = (
            "They fill the ranges." if failed.all() else f"They lie where {', and '.join(places)}."
        )
        notes.append(
            f"{failed.sum():,} of {counted(len(x), 'point')} ({failed.mean():.1%}) "
            f"{_MEANING[kind]} ({kind.name}). {where}"
        )
    return notes
