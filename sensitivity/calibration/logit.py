"""A logit of the order on each date, fitted where the costs are linear in the parameters.

Each date has a row of alternatives, the first of which was chosen. The chance of each falls as
exp(-cost / scale): see McFadden (1974), and Rust (1987) for its use on a dynamic problem.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import optimize, special, stats

Point = Float[np.ndarray, " parameter+1"]
"""A step in the parameters, and then the logarithm of the scale."""

# The jackknife leaves out at most this many groups of dates. It is prime, so as to follow no cycle.
_MOST_GROUPS = 53
# Added to the information, so that a parameter which changes nothing gets a very wide interval.
_RIDGE = 1e-9
# A date tells something if its choice had less than this chance.
_TELLING = 0.9


class Choices(NamedTuple):
    """Each alternative's cost, its slope in each parameter, and whether it could be chosen."""

    costs: Float[np.ndarray, "date order"]
    slopes: Float[np.ndarray, "date order parameter"]
    possible: Bool[np.ndarray, "date order"]

    def _terms(self, point: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each date's log-likelihood, and each alternative's chance and slopes."""
        scale, slopes = np.exp(point[-1]), self.slopes - self.slopes[:, :1]
        utility = -(self.costs - self.costs[:, :1] + slopes @ point[:-1]) / scale
        log_chances = special.log_softmax(np.where(self.possible, utility, -np.inf), axis=1)
        changes = np.concatenate([-slopes / scale, -utility[..., None]], axis=2)
        return log_chances[:, 0], np.exp(log_chances), changes

    def log_likelihood(self, point: Point) -> float:
        """Return that of all the dates."""
        return float(self._terms(point)[0].sum())

    def best(self, start: Point, bounds: Float[np.ndarray, "parameter+1 2"]) -> Point:
        """Return the likeliest point within the `bounds`."""

        def loss(point: Point) -> tuple[float, Point]:
            own, chances, changes = self._terms(point)
            return -own.sum(), np.einsum("to,top->p", chances, changes)

        options = {"ftol": 1e-12, "gtol": 1e-6}
        return optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x

    def half_widths(self, point: Point, bounds: np.ndarray) -> Float[np.ndarray, " parameter"]:
        """Return those of 95% intervals, which do not take the logit to be true.

        The jackknife leaves out each date in turn. It cannot see that a reorder point may lie
        anywhere between the nearest stocks on either side, but the logit's own curvature can. So
        the wider of the two is taken.
        """
        _, chances, changes = self._terms(point)
        centred = changes - np.einsum("to,top->tp", chances, changes)[:, None]
        information = np.einsum("to,top,toq->pq", chances, centred, centred)
        ridge = _RIDGE * np.eye(point.size)
        by_logit, count = np.diag(np.linalg.inv(information + ridge)), len(self.costs)
        groups = np.arange(count) % _MOST_GROUPS
        without = [
            Choices(*(x[groups != k] for x in self)).best(point, bounds) for k in set(groups)
        ]
        by_jackknife = (len(without) - 1) * np.var(without, axis=0)
        # Waits say little, so the degrees of freedom are those of the dates that tell something.
        freedom = max(np.sum(chances[:, 0] < _TELLING) - point.size, 1)
        return stats.t.ppf(0.975, freedom) * np.sqrt(np.maximum(by_logit, by_jackknife))[:-1]
