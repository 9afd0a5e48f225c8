"""The one posterior of any rows under a fitted model. `posterior.py` is its interface."""
