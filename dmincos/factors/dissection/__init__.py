"""Nested dissection: a separator cuts the graph in two, and each side is ordered alone, before the separator."""
