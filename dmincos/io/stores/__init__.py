"""Results, checkpoints and the workspace that each is built in."""
