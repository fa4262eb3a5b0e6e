"""Guards and waits."""
