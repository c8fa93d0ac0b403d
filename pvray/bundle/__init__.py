"""The stored formats of bundles and run folders."""
