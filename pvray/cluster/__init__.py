"""Starting, joining and sizing Ray, and submitting jobs."""
