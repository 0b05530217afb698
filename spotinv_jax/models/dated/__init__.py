"""The engine for orders on set dates. `docs/plans.md` states the problem and the method."""
