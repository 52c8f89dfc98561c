"""What a call can ask for, one file a part: what to compute, and by which ability of a route."""
