"""A distributed factor: how its tree is cut, and the arithmetic of each piece."""
