"""`by`: a prior for each group, its own or borrowed."""
