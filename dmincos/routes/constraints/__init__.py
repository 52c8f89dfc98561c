"""The route under constraints: finding what to ground, the route itself, and its solves."""
