"""The public calls, and nothing else."""
