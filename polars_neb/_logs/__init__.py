"""`time` and `every`: where a log ends, and its rows as a table of periods."""
