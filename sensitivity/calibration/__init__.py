"""Finding the parameters behind target policies."""
