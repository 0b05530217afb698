"""What every part of the toolkit shares: constants, checks, and ways of writing figures."""
