"""The public calls: validate, choose, run, report."""
