"""From a user's columns to checked rows, keys and histograms."""
