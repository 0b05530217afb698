"""A user's own cost or equations for one fixed (s, S)."""
