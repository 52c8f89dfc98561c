"""Where a graph runs. No other code knows whether that is threads or a cluster."""
