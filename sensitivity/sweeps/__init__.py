"""Many solves at once: over a grid, or row by row."""
