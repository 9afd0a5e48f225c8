"""A time model depends on its own rows alone: not on other groups in its batch, nor on order."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_neb as neb

#: Units, periods, days to a period, level, and the sizes of drift, of shared drift and of a week.
GROUPS = [
    (8, 40, 1, 3, 0, 0, 0),
    (6, 30, 1, 40, 0, 0, 0.8),
    (1, 1, 1, 2, 0, 0, 0),
    (12, 25, 7, 20, 0.2, 0, 0),
    (9, 20, 7, 60, 0.1, 0, 0),
    (15, 35, 1, 30, 0, 0.2, 0),
    (7, 45, 1, 90, 0, 0.1, 0.5),
    (5, 12, 2, 0, 0, 0, 0),
]


def group(number, units, periods, step, level, drift, shared, week):
    rng = np.random.default_rng(number)
    unit, period = np.indices((units, periods))
    moves = rng.normal(0, drift, unit.shape) + rng.normal(0, shared, periods)
    link = moves.cumsum(axis=1) + week * (period % 7 == unit % 3) + rng.normal(0, 0.1, unit.shape)
    count = np.minimum(rng.poisson(level * np.exp(link)), 500)
    frame = pl.DataFrame({"unit": unit.ravel(), "day": step * period.ravel(), "y": count.ravel()})
    day = date(2024, 1, 1 + number) + pl.duration(days="day")
    return frame.with_columns(g=number, day=day, size=500)


@pytest.mark.parametrize(("family", "size"), [("poisson", "exposure"), ("binomial", "trials")])
def test_each_group_is_forecast_as_it_is_alone(family, size):
    frames = [group(number, *each) for number, each in enumerate(GROUPS)]
    asked = neb.predict("y", family, by="g", unit="unit", time="day", **{size: "size"})
    together = pl.concat(frames).select(asked.struct.field("rate", "upper"))
    alone = pl.concat(each.select(asked.struct.field("rate", "upper")) for each in frames)
    assert_allclose(together, alone, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"covariates": "x"}, {"by": "line", "pool": True}])
def test_a_rough_likelihood_has_one_answer_in_any_order_and_unit(options):
    """Large counts, with holidays and dips of a few days, are near a break at every turn."""
    rng = np.random.default_rng(0)
    station, day = np.indices((6, 400))
    is_off = (day % 7 > 4) | (rng.random(400) < 0.04)
    dips = np.repeat(rng.random((6, 200)) < 0.04, 2, axis=1) * rng.normal(0, 0.4, day.shape)
    weather = rng.standard_t(2, 400).clip(-20, 20) * rng.uniform(0.01, 0.05, (6, 1))
    link = rng.normal(8.5, 0.7, (6, 1)) - is_off * rng.uniform(0.5, 2, (6, 1)) + dips + weather
    columns = {"station": station, "day": day, "y": rng.poisson(np.exp(link)), "line": station % 2}
    frame = pl.DataFrame({name: each.ravel() for name, each in columns.items()})
    frame = frame.with_columns(hours=rng.uniform(23, 24, 2400), x=rng.normal(size=2400))

    def rates(rows):
        rate = neb.shrink("y", exposure="hours", unit="station", time="day", **options)
        return rows.with_columns(rate).sort("x")["y"]

    renamed = frame.reverse().with_columns(5 - pl.col("station"), pl.col("hours") / 24)
    assert_allclose(rates(renamed) / 24, rates(frame), rtol=1e-6)


def test_a_sample_of_sparse_series_does_not_depend_on_their_names_or_order():
    """So many series have the same counts that their sizes must tell them apart."""
    rng = np.random.default_rng(0)
    unit, day = np.indices((3500, 8)).reshape(2, -1)
    size = rng.lognormal(0, 1.5, 3500)[unit]
    rate = np.exp(rng.normal(0, 0.2, (3500, 8)).cumsum(axis=1).ravel())
    frame = pl.DataFrame(
        {"u": unit * 10**6, "t": day, "s": size, "y": rng.poisson(size * rate * 2)}
    )
    asked = neb.shrink("y", exposure="s", unit="u", time="t")
    backward = frame.reverse().select(asked).reverse()
    assert_allclose(backward["y"], frame.select(asked)["y"], rtol=1e-4)
