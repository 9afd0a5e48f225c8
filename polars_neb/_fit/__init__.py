"""From histograms to rules, and from rules to estimates."""
