"""Numerical methods that know nothing of inventories."""
