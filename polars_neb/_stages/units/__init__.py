"""`unit`: how bursty rows are, and what a unit's rows are then worth."""
