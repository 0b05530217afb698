"""Records of what was used: a log of issues, or totals by period, of one item or many."""
