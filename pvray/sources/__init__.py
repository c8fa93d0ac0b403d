"""A plant's data as it was known at some time: a file for each source, and the one function that merges them."""
