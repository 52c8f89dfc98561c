"""A factor in pieces: how its tree is cut, and the arithmetic of each piece."""
