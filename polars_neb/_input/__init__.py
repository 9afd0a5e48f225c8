"""Options, and a user's columns as checked rows."""
