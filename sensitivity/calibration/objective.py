"""The misfit to the targets and its Jacobian, at one point of the coordinates."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sensitivity.calibration.coordinates import ByField, Coordinates
from sensitivity.calibration.targets import Targets
from spotinv_jax.extend import Engine, in_float64, solve_many

ByTarget = Float[np.ndarray, "row output"]
Jacobian = Float[np.ndarray, "row output fitted"]

NO_ANSWER = 50.0
"""The residual of a target for which the model has no value. No real one is as large."""


class Point(NamedTuple):
    """The fit at one point.

    A residual is asinh((fitted - target) / scale), times the root of its weight. That is
    the plain relative misfit when small, and it tames s as it runs off near the ceiling.
    """

    u: ByField
    fields: ByField
    fitted: ByTarget
    residual: ByTarget
    residual_error: ByTarget
    jacobian: Jacobian
    jacobian_error: Jacobian

    @property
    def loss(self) -> float:
        """Half the sum of squared residuals."""
        return float((self.residual**2).sum() / 2)

    @property
    def gradient(self) -> ByField:
        """The gradient of the loss in the coordinates."""
        return np.einsum("ro,rok->k", self.residual, self.jacobian)


class Objective(NamedTuple):
    """All that defines a fit."""

    targets: Targets
    coordinates: Coordinates
    engine: Engine
    resolution: int

    # A row without an answer is NaN, and `where` also evaluates the branch that it does not take.
    @np.errstate(all="ignore")
    def at(self, u: ByField) -> Point:
        """Solve every row of the targets at the nearest allowed point to `u`."""
        targets, coordinates = self.targets, self.coordinates
        u, fields = coordinates.project(u)
        chosen = coordinates.directions
        vectors = np.where(chosen.any(axis=0), fields @ chosen, targets.vectors)
        directions = coordinates.rates(u, fields)[:, None] * chosen
        found = in_float64(solve_many)(vectors, directions, self.engine, self.resolution)

        misfit = (found.value - targets.value) / targets.scale
        answered = np.isfinite(misfit) & np.isfinite(found.jacobian).all(axis=-1)
        root_weight = np.sqrt(targets.weight)
        slope = root_weight / targets.scale / np.hypot(1, misfit)

        def chained(matrix: Jacobian) -> Jacobian:
            return np.where(answered[..., None], slope[..., None] * matrix, 0.0)

        return Point(
            u=u,
            fields=fields,
            fitted=found.value,
            residual=root_weight * np.where(answered, np.arcsinh(misfit), NO_ANSWER),
            residual_error=np.where(answered, slope * found.value_error, 0.0),
            jacobian=chained(found.jacobian),
            jacobian_error=chained(found.jacobian_error),
        )

    def unanswered(self, point: Point) -> int:
        """Count the targets for which the model has no value at `point`."""
        return int(np.sum(np.isnan(point.fitted) & (self.targets.weight > 0)))
