"""The `optimal` model for a basic item. Read `engine`, then `march`, `grid` and `cost`."""
