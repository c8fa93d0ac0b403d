"""Choosing, blending and calibrating the members."""
