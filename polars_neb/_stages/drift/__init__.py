"""`time`: how fast a unit's own rate drifts, and so what its past is worth now."""
