"""Flags, clock checks and gap filling."""
