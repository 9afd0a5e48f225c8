"""`pool`: the types of group that priors are borrowed from."""
