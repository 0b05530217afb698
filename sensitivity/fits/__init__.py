"""Fitting an item's inputs to its history, or to a forward curve."""
