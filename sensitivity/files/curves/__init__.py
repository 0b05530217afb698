"""Forward curves as exchanges publish them: one, or one for each day."""
