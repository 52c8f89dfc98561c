"""The solvers, a folder each. The files beside those folders are what all of them share."""
