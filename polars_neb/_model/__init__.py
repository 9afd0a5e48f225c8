"""The way in for models: fit, transform, save and load."""
