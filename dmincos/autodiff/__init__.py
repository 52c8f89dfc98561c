"""What `dmincos.jax` and `dmincos.torch` share: functions of a fixed pattern's values, in NumPy."""
