"""The public calls, one file each. Every one reads: pose, choose, finish."""
