"""The way in for Polars expressions."""
