"""A model's options as its call to `fit` would have them."""

import math
from typing import Any

import polars as pl

from polars_neb._input.options import Options


def as_written(options: Options) -> dict[str, str]:
    """Those that are not at their defaults."""
    spec, prior = options.spec, options.prior
    sizing = spec.family.sizing
    has_default_size = isinstance(options.size, float) and options.size == sizing.default
    bounds = tuple(end if math.isfinite(end) else None for end in spec.bounds)
    given = {
        "loss": "scaled" if spec.scaled else None,
        sizing.option or "size": None if has_default_size else options.size,
        "weights": options.weights,
        "by": _one_or_all(options.by),
        "pool": options.pool or None,
        "covariates": _one_or_all(options.covariates),
        "unit": _one_or_all(options.unit),
        "time": options.time,
        "every": options.every and options.every.every,
        "target": "natural" if spec.family.natural else None,
        "method": None if spec.method == "auto" else spec.method,
        "bandwidth": _one_or_all(spec.bandwidth or ()),
        "monotone": None if spec.monotone else False,
        "bounds": None if bounds == (None, None) else bounds,
        "on_invalid": None if options.on_invalid == "raise" else options.on_invalid,
    }
    texts = {name: _text(value) for name, value in given.items() if value is not None}
    if prior:
        texts["prior"] = f"Prior(mean={_text(prior.mean)}, strength={_text(prior.strength)})"
    return texts


def _one_or_all(values: tuple[Any, ...]) -> Any:
    return list(values) if len(values) > 1 else values[0] if values else None


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    return str(value) if isinstance(value, pl.Expr) else repr(value)
