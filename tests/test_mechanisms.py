"""Each refinement on the kind of table that it is there for, beside the same fit without it."""

from importlib import import_module

import numpy as np
import polars as pl
import pytest

import polars_neb as neb


def table(rng, truth, size=1.0, **columns):
    size = np.broadcast_to(size, truth.shape)
    return pl.DataFrame({"y": rng.poisson(size * truth), "size": size, "truth": truth, **columns})


def in_groups(length, draw_rates, draw_sizes=lambda rng, n: 1.0, n=30_000):
    def draw(rng):
        return table(rng, draw_rates(rng, n), draw_sizes(rng, n), g=np.arange(n) // length)

    return draw, {"by": "g"}


def with_covariates(draw_rates, n=3000):
    def draw(rng):
        x, z = rng.random((2, n))
        return table(rng, draw_rates(rng, x, z), x=x, z=z)

    return draw, {"covariates": ["x", "z"]}


def pooled(draw_rates, groups=300, length=10):
    def draw(rng):
        group = np.repeat(np.arange(groups), length)
        return table(rng, draw_rates(rng, group), g=group)

    return draw, {"by": "g", "pool": True}


def repeated(draw_days, units=3000, rows=4):
    def draw(rng):
        unit = np.repeat(np.arange(units), rows)
        truth = rng.lognormal(2, 0.4, units)[unit]
        frame = table(rng, truth * draw_days(rng, unit), u=unit)
        return frame.with_columns(truth=truth)

    return draw, {"unit": "u"}


def with_varying_covariates(rng, n=15_000):
    unit, x, kind = np.arange(n) // 6, rng.normal(size=n), rng.integers(3, size=n)
    truth = np.exp(0.4 * x + 0.7 * kind + rng.normal(0, 0.35, n)[unit])
    columns = {"u": unit, "x": x, "kind": kind.astype(str), "g": unit // 25}
    frame = table(rng, gamma(rng, truth, 5, n), rng.lognormal(0.5, 1.1, n), **columns)
    return frame.with_columns(truth=truth)


def either(rng, share, first, second):
    return np.where(rng.random(np.broadcast(first, second).shape) < share, first, second)


def gamma(rng, mean, shape, n=None):
    return mean * rng.gamma(shape, 1 / shape, n)


def some_new(rng, n):
    return either(rng, 0.3, 1 / 365, rng.uniform(5, 25, n))


def villages_and_cities(rng, n):
    return rng.lognormal(1, 2, n)


TUNING = "_mixtures.tuning"
#: The module, the name, a value that switches the mechanism off, and its case.
MECHANISMS = {
    "an event in a tiny size is winsorised": (
        "_mixtures.smooth",
        "winsorised",
        lambda family, batch: batch,
        in_groups(6, lambda rng, n: gamma(rng, 2, 6, n), some_new),
    ),
    "a far component needs several events": (
        "_mixtures.smooth",
        "isolation_penalty",
        lambda family, batch, members: 0,
        in_groups(6, lambda rng, n: rng.lognormal(0, 0.4, n), villages_and_cities),
    ),
    "components are drawn together": (
        TUNING,
        "DRAW",
        0,
        in_groups(12, lambda rng, n: rng.lognormal(0, 0.4, n), villages_and_cities),
    ),
    "a small group's spread is widened": (
        TUNING,
        "LOST_UNITS",
        0,
        in_groups(6, lambda rng, n: gamma(rng, 3, 2, n)),
    ),
    "a component is split into a bulk and a tail": (
        TUNING,
        "ZEROS_APART",
        np.inf,
        in_groups(100, lambda rng, n: rng.lognormal(-2, 1.5, n)),
    ),
    "interactions": (
        "_stages.covariates.mean_model",
        "_MOST_PAIRS",
        0,
        with_covariates(lambda rng, x, z: gamma(rng, np.exp(1 + 6 * (x - 0.5) * (z - 0.5)), 9)),
    ),
    "a spread that follows the covariates": (
        "_stages.covariates.spread",
        "_PENALTY",
        1e9,
        with_covariates(lambda rng, x, z: gamma(rng, 5, np.exp(5 - 5 * x))),
    ),
    "tilting": (
        "_stages.covariates.spread",
        "_LEAST_TO_TILT",
        np.inf,
        with_covariates(lambda rng, x, z: np.where(rng.random(len(x)) < x, 0.2, 4.5)),
    ),
    "several shapes of pooled prior": (
        "_stages.pooling_em",
        "_MOST_SHAPES",
        1,
        pooled(lambda rng, g: gamma(rng, 6, np.where(g % 2, 100, 1.5))),
    ),
    "a pooled group may keep its own prior": (
        "_stages.prior.fit",
        "_margins",
        lambda given, bar: np.where(np.isfinite(bar), -np.inf, np.inf),
        pooled(lambda rng, g: rng.uniform(5, 900, (8, 3))[g, rng.integers(3, size=len(g))], 8, 400),
    ),
    "overdispersion is not taken for clusters": (
        "_stages.prior.stage",
        "_MISFIT",
        0,
        repeated(lambda rng, unit: gamma(rng, 1, 2, len(unit)), rows=2),
    ),
    "overdispersion is measured again, about the effects": (
        "_stages.covariates.stage",
        "_about_first_effects",
        lambda rows, *_: rows,
        (with_varying_covariates, {"by": "g", "unit": "u", "covariates": ["x", "kind"]}),
    ),
    "a steady unit is discounted less": (
        "_stages.units",
        "_STEADY_ODDS",
        0,
        repeated(lambda rng, unit: np.where(unit % 2, 1, gamma(rng, 1, 0.5, len(unit))), rows=12),
    ),
}


@pytest.mark.parametrize("name", MECHANISMS)
def test_without_it_the_loss_is_at_least_a_hundredth_higher(name, monkeypatch):
    module, attribute, off, (draw, options) = MECHANISMS[name]
    frame = draw(np.random.default_rng(0))
    estimate = neb.shrink("y", exposure="size", **options)
    loss = ((estimate - pl.col("truth")) ** 2 / (pl.col("truth") + pl.mean("truth"))).mean()
    with_it = frame.select(loss).item()
    monkeypatch.setattr(import_module(f"polars_neb.{module}"), attribute, off)
    assert frame.select(loss).item() > 1.01 * with_it
