"""The graphs of a factor in pieces."""
