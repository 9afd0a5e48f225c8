"""The one place that turns a prior and a count into a number."""
