"""Today's orders of many items, under the limits that they share."""
