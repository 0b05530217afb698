"""From the bytes of any kind of table to one grid of text cells."""
