"""What can be asked of the posterior, a file for each question."""
