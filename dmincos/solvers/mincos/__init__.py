"""Chehab and Raydan's MinCos iteration, arXiv 1902.08388, with a diagonal preconditioner.

`methods/` has MinCos and its accelerators, and `driver.py` the loop that runs them. `exact.py` runs that loop as the
paper does, on the whole iterate. `sampled.py` runs it on probes, and replays its steps on each block of columns.
"""
