"""From a grid of cells to one series of dated prices."""
