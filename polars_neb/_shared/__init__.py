"""What groups share: their types, the effects of covariates, and burstiness."""
