"""Fitting the price process to a history or a forward curve, and testing a policy on history."""
