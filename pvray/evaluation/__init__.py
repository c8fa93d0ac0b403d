"""Folds, metrics, market rules and significance."""
