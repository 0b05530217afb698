"""The `optimal` model. Read `model`, then `sweep`, `grid` and `cost`."""
