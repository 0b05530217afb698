"""`check_gradients`: each derivative beside a central difference."""

import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from sensitivity._common.differences import difference, solved_after
from sensitivity._common.items import given_names, one_item, refuse_model_as_fields
from spotinv_jax import Params
from spotinv_jax.extend import DEFAULT_RESOLUTION, Model, Problem, Results
from spotinv_jax.fields import OUTPUTS

if TYPE_CHECKING:
    import pandas as pd

# The differences are taken at these shares of the engine's own step.
_STEPS = 1, 1 / 2, 1 / 4
# Two differences may agree by chance, so their gap counts this many times.
_SAFETY = 3.0
COLUMNS = "output", "parameter", "derivative", "difference", "error", "agrees"


def check_gradients(
    params: Params,
    wrt: str | Iterable[str] | None = None,
    model: str | Model = "optimal",
    *,
    resolution: int = DEFAULT_RESOLUTION,
) -> "pd.DataFrame":
    """Compare each derivative with a central difference of fresh solves.

    Use it on a model of your own, where a `stop_gradient`, a rounding or a jump would give a wrong
    derivative with no other sign. It takes six solves for each field.

    Parameters
    ----------
    params, model, resolution
        As in `gradients`.
    wrt
        The fields to check. By default, all that the item gives.

    Returns
    -------
    pandas.DataFrame
        A row for each ``output`` and ``parameter``, with the ``derivative``, the ``difference``,
        the ``error`` that the two may have together, and whether they agree within it
        (``agrees``). A plan has the output ``"order_now"`` too. At the edge of a field's range the
        difference is one-sided. An output that does not exist is NaN in both, and so agrees.

    Raises
    ------
    ValueError
        As `gradients` does.

    Examples
    --------
    >>> from spotinv_jax import PAPER_EXAMPLE
    >>> print(check_gradients(PAPER_EXAMPLE, model="sulem")["agrees"].all())
    True
    """
    import pandas as pd

    refuse_model_as_fields(wrt, "check_gradients")
    params, problem = one_item(params, model, resolution, "check_gradients")
    names = given_names(params.given() if wrt is None else wrt, params)
    problem = problem.varying(names)
    found = problem.solve(differentiate=True).with_order()
    outputs = (*OUTPUTS, "order_now")[: len(found.value)]
    rows: list[tuple] = []
    for name, column in zip(names, problem.columns(names), strict=True):
        derivative, (slope, noise) = found.jacobian[:, column], _difference(problem, name, found)
        error = found.jacobian_error[:, column] + noise
        agrees = (abs(derivative - slope) <= error) | np.isnan(found.value)
        rows += zip(
            outputs, [name] * len(outputs), derivative + 0.0, slope, error, agrees, strict=True
        )
    rows.sort(key=lambda row: outputs.index(row[0]))
    return pd.DataFrame(rows, columns=COLUMNS).astype({"agrees": bool})


def _difference(
    problem: Problem, name: str, here: Results
) -> tuple[Float[np.ndarray, " output"], Float[np.ndarray, " output"]]:
    """Return the difference at whichever step best agrees with the next shorter, and its error.

    A long step may span a jump of the policy, and a short one magnifies the noise of the grids.
    """
    length = problem.engine.difference_step * float(getattr(problem.typical(), name))

    @functools.cache
    def values(change: float) -> Float[np.ndarray, " output"]:
        return solved_after(problem, name, change).with_order().value if change else here.value

    slopes = np.array([difference(values, share * length) for share in _STEPS])
    gaps = np.abs(np.diff(slopes, axis=0))
    best, output = np.nan_to_num(gaps, nan=np.inf).argmin(axis=0), np.arange(slopes.shape[1])
    rounding = 100 * np.finfo(float).eps * np.abs(here.value) / length
    return slopes[best + 1, output], _SAFETY * gaps[best, output] + rounding
