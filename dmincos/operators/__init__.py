"""A, as an operator, and A with its M, as a system: things that act on blocks."""
