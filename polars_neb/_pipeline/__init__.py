"""The stages in order, over rows in memory or streamed."""
