"""Fitting an item's inputs to its history."""

from sensitivity.estimation.prices import Estimate

__all__ = ["Estimate"]  # stored results look for it here
