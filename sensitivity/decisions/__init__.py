"""From a policy to what to do today, and how far to trust it."""
