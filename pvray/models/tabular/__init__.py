"""Families that see one row of features per target step."""
