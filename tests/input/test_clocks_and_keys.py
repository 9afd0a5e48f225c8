"""A time or a key means the same in any batch, time unit and file."""

import io
from datetime import datetime

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_neb as neb
from tests.helpers import weeks

WEEK = pl.col("week")
HOURLY = weeks(60, 14, together=0.3).with_columns(
    at=datetime(2026, 3, 2, 3) + pl.duration(hours=WEEK), share=(WEEK + 1_000_003) / 49
)


def rates(model, rows):
    both = model.predict(model.transform(rows))
    return np.column_stack([both["y_shrunk"], both["y_predicted"].struct["rate"]])


@pytest.mark.parametrize("time", ["at", (WEEK + 1_000_003) / 49], ids=["Datetime", "computed"])
def test_a_row_gets_the_same_alone_as_in_a_batch(time):
    model = neb.fit(HOURLY.filter(WEEK < 6), "y", exposure="days", unit="shop", time=time)
    with pytest.raises(ValueError, match="at or before"):
        model.predict(HOURLY.filter(week=5)[:1])
    for hour in range(6, 14):
        rows = HOURLY.filter(week=hour).head(20)
        assert_allclose(rates(model, rows[:1]), rates(model, rows)[:1], rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{"unit": "shop", "time": "at"}, {"covariates": "at"}], ids=list
)
@pytest.mark.parametrize("fitted", ["ms", "ns"])
def test_the_time_unit_has_no_say(options, fitted):
    given = HOURLY.with_columns(pl.col("at").dt.cast_time_unit(fitted))
    model = neb.fit(given, "y", exposure="days", **options)
    assert np.array_equal(rates(model, given), rates(model, HOURLY))


@pytest.mark.parametrize(
    "time",
    [
        datetime(2026, 3, 2) + pl.duration(days=WEEK),
        (WEEK * 10**12 + 1_772_000_000_000_000_123).cast(pl.Datetime("ns", "Europe/Paris")),
        WEEK * 10**12 + 1_772_000_000_000_000_123,
        WEEK.cast(pl.UInt8),
        (WEEK / 3).cast(pl.Float32),
        (WEEK * 1500).cast(pl.Duration("ms")),
    ],
    ids=["midnight", "ns", "Int64", "UInt8", "Float32", "Duration"],
)
def test_the_last_time_joins_back(time):
    frame = HOURLY.with_columns(at=time).filter(6 + pl.col("shop") % 8 >= WEEK)
    neb.fit(frame, "y", unit="shop", time="at").save(file := io.BytesIO())
    units = neb.load(io.BytesIO(file.getvalue())).units
    expected = frame.group_by("shop").agg(last_time=pl.max("at")).sort("shop")
    assert_frame_equal(units.select("shop", "last_time"), expected, check_exact=True)


@pytest.mark.parametrize("dtype", [pl.Int128, pl.UInt128], ids=str)
def test_the_widest_integer_keys_are_saved(dtype):
    frame = HOURLY.with_columns(pl.col("shop", "g").cast(dtype) + pl.lit(2**100, dtype))
    empty_group = frame[:1].with_columns(pl.col("g") + 99, y=None)
    frame = pl.concat([frame, empty_group], how="vertical_relaxed")
    model = neb.fit(frame, "y", unit="shop", by="g")
    model.save(file := io.BytesIO())
    again = neb.load(io.BytesIO(file.getvalue()))
    assert_frame_equal(again.units, model.units)
    assert_frame_equal(again.predict(frame), model.predict(frame))
