"""Search spaces and the Tune searchers."""
