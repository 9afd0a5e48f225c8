"""`time`: the drift that units share, with everyone, their group, or a covariate's level."""
