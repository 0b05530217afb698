"""Price breaks, open orders and forecasts: in an item, in a table's columns, or in files."""
