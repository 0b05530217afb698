"""Global sensitivity: which of several uncertain inputs matters, over their whole ranges."""
