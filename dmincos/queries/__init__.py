"""What a call can ask for, one file a query: what to compute, and by which ability of a state."""
