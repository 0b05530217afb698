"""How far a back-test's saving can be told from luck."""

import math
from typing import NamedTuple

import pandas as pd
import scipy


class Saving(NamedTuple):
    """A `share` of a cost, its standard `error`, and in how many `years` it was `ahead`."""

    share: float
    error: float
    ahead: int
    years: int

    @classmethod
    def of(cls, saved: pd.Series, cost: pd.Series) -> "Saving":
        """Take the years as independent. The error is that of a ratio of two sums."""
        share = saved.sum(skipna=False) / cost.sum()
        error = (saved - share * cost).std() * math.sqrt(len(saved)) / abs(cost.sum())
        return cls(float(share), float(error), int((saved > 0).sum()), len(saved))

    @property
    def verdict(self) -> str:
        """What a t test at 5% says."""
        if self.years < 2:
            return "is too short to judge"
        if abs(self.share) <= scipy.special.stdtrit(self.years - 1, 0.975) * self.error:
            return "cannot be told from luck"
        return "is more than luck" if self.share > 0 else "is a real loss"

    def __str__(self) -> str:
        return f"{self.share:+.2%}" + f" ± {100 * self.error:.2f}" * (self.years > 1)
