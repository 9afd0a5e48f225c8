"""`covariates`: how they move a prior's centre, spread and shape."""
