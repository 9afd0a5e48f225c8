"""`lift`: an arm's rate over the control's in the same unit, shrunk toward the other units' ratios.

`clusters` finds each arm's overdispersion, and `strata` sums a comparison up as two effective
counts. `ratios` shrinks those by `prior` and `likelihood`. The binomial goes through `odds_ratio`.
"""
