"""Posing: from what the caller passed to checked numbers, labels and constraints."""
