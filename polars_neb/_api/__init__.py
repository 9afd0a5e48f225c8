"""The ways in from Polars: expressions, models and compare."""
