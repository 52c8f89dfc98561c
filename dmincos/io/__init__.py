"""Matrix files, result stores and checkpoints."""
