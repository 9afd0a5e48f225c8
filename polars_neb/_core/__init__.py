"""Arrays, errors and threads: what every layer uses."""
