"""One contract, one registry, one file per family."""
