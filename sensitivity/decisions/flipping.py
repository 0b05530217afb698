"""`break_even`: how far each input can be off before today's decision is another."""

from collections.abc import Iterable

import numpy as np

from sensitivity._common.items import given_names, one_item, refuse_model_as_fields
from sensitivity.decisions.rows import RowSolver, one_by_one, solved_or_refused
from spotinv_jax import Params, Status
from spotinv_jax.extend import DEFAULT_RESOLUTION, Model, first_root
from spotinv_jax.fields import fields_of

# Where Newton's method gives no lead, these distances are tried in turn. They are in the logarithm
# of a positive field, and otherwise in about that of its change over a typical one.
_DISTANCES = np.array([0.02, 0.15, 0.4, 0.8, 1.5, 3.0, 5.0])
# A price beyond twenty times today's is no likely one.
_HIGHEST_PRICE = np.log(20.0)


def break_even(
    params: Params,
    wrt: str | Iterable[str] | None = None,
    model: str | Model = "optimal",
    *,
    resolution: int = DEFAULT_RESOLUTION,
) -> dict[str, float]:
    """Return, for each field, the nearest value at which waiting turns to ordering, or back.

    Each is found alone, by Newton's method on the gradient of s. That of ``y_bar`` is the trigger
    price, for which a forward curve stays as it is.

    Parameters
    ----------
    params
        One item, in concrete numbers.
    wrt
        The fields. By default, all that the item gives.
    model, resolution
        As in `solve`.

    Returns
    -------
    dict
        A value is NaN if the decision holds as far as the model allows, or up to about 150 times or
        a 150th of a positive field's own value.

    Raises
    ------
    ValueError
        If the item is invalid, an array or traced, or has no decision.

    Examples
    --------
    >>> from spotinv_jax import PAPER_EXAMPLE
    >>> found = break_even(PAPER_EXAMPLE.replace(stock=-0.3), ["y_bar", "stock"])
    >>> print(f"{found['y_bar']:.1f} {found['stock']:.2f}")
    5.4 -0.27
    """
    refuse_model_as_fields(wrt, "break_even")
    params, problem = one_item(params, model, resolution, "break_even")
    names = given_names(params.given() if wrt is None else wrt, params)
    if np.isnan((found := solved_or_refused(problem)).solution.cost):
        raise ValueError(f"There is no decision today. {Status(found.status).message}")
    solver, sizes = one_by_one(model, problem.resolution), problem.typical()
    return {name: _nearest(params, name, float(getattr(sizes, name)), solver) for name in names}


def _nearest(params: Params, name: str, typical: float, solver: RowSolver) -> float:
    own, field = getattr(params, name), fields_of(type(params))[name]
    today = solver(params.replace(**{name: np.array([own])}), by=name)
    ordering, in_logs = today.order_now[0] > 0, field.sign == "positive" and own > 0
    order = np.nan_to_num(today.S[0] - today.s[0], nan=abs(params.stock) + 1)

    def value_at(distance: np.ndarray) -> np.ndarray:
        return own * np.exp(distance) if in_logs else own + typical * np.sinh(distance)

    def surplus(distance: np.ndarray, _: object = None) -> tuple[np.ndarray, np.ndarray]:
        """It is positive where the decision is the other one, and where there is none."""
        item = params.replace(**{name: value_at(distance)})
        found = solver(item, by=name)
        gap, sign = (found.s - found.take_now - item.stock) / order, -1 if ordering else 1
        size = np.nan_to_num(np.abs(gap), nan=1.0)
        flipped = ((found.order_now > 0) != ordering) | np.isnan(found.order_now)
        rate = value_at(distance) if in_logs else typical * np.cosh(distance)
        return np.where(flipped, size, -size), sign * (found.ds - (name == "stock")) * rate / order

    def search(side: float, furthest: float) -> float:
        """Return the distance to the first flip on one side, or NaN."""
        if not in_logs and field.sign != "any" and side < 0:
            furthest = min(furthest, np.arcsinh(own / typical) * (1 - 1e-9))
        furthest = min(furthest, _HIGHEST_PRICE) if name == "y_bar" and side > 0 else furthest
        if not furthest > 0:
            return np.nan
        candidates = side * np.append(_DISTANCES[furthest > _DISTANCES], furthest)[None]
        tolerance = solver.tolerance(params)
        root = first_root(surplus, np.zeros(1), candidates, candidates[:, 0], False, tolerance)
        # The edge of the model's domain looks like a flip too, but has no decision beyond it.
        beyond = params.replace(**{name: value_at(root + side * tolerance)})
        at_edge = np.isnan(root[0]) or np.isnan(solver(beyond).order_now[0])
        return (
            np.nan if at_edge and not abs(surplus(root)[0][0]) < 10 * tolerance else float(root[0])
        )

    side = -1.0 if surplus(np.zeros(1))[1][0] < 0 else 1.0
    first = search(side, _DISTANCES[-1])
    # On the other side, only a flip that is nearer counts.
    mirrored, within = 2 * own - value_at(np.array(first)), abs(first)
    if in_logs:
        within = abs(np.log(mirrored / own)) if mirrored > 0 else np.nan
    second = search(-side, np.fmin(within, _DISTANCES[-1]))
    return float(value_at(np.array(first if np.isnan(second) else second)))
