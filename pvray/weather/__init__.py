"""Weather providers, their cache, and runs by the time they became known."""
