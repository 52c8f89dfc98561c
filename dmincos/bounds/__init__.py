"""From what was measured to a bound on the error. `docs/mathematics.md` derives the formulas."""
