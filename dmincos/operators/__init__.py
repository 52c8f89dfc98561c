"""A as something that multiplies a block."""
