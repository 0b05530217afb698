"""The `optimal` model for an item with a lead time, lumps, a capacity or a reverting price."""
