"""A past day: its forecast, what was measured, and why the two differ."""
