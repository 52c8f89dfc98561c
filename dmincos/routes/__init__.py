"""From a problem and its options to a result: choosing, planning, rounds and certificates."""
