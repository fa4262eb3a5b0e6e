"""The replicated state, and the store's jobs."""
