"""The ways to apply an inverse, one file a route, and the choice between them."""
