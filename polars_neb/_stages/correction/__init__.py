"""The Stein correction, for rows that a table by count cannot serve."""
