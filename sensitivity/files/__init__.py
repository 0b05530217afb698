"""Reading the files that people have, and writing results.

A table is read in steps: `cells` gives a grid of text, `history` or `records` finds the
layout and the columns in it, and then the values are checked. Each step enters what it did in
the table's account, which ends as a `Reading`. A `Recipe` settles those steps in advance.
"""
