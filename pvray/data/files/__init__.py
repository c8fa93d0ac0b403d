"""Containers and formats: from a path to a table of raw cells."""
