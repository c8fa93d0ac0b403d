"""Models that come trained, and read a plant's history at each forecast."""
