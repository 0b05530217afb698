"""Paths of the price and the demand, which share no numerics with the engines."""
