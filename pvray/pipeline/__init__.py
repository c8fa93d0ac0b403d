"""The stages that run on Ray."""
