"""Tail chances and quantiles of mixtures: of gamma or beta rates, and of the counts they give.

All of them come from the beta distribution function. A gamma is a beta whose second shape is
infinite, and is passed as one. SciPy's special functions cannot be called from a cached kernel.

Shapes: a mixture is `weight`, `a` and `b`, each rows by components. A rate is on the scale of its
log, or its log odds, where a component's mode is its `location`.
"""
