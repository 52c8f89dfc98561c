"""From probes to a program of steps, a triangle from B, a cost, or the reason why there is none."""
