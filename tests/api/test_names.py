"""Users' names and labels are text, and their values are found as Polars finds them."""

import io

import numpy as np
import polars as pl
import pytest
from matplotlib import pyplot
from polars.testing import assert_frame_equal

import polars_neb as neb
from tests.helpers import shops, till_receipts

FRAME = shops(40).with_columns(pl.col("g") % 2)


def renamed(frame, old, new):
    return pl.DataFrame({new if name == old else name: frame[name] for name in frame.columns})


def drawn(model):
    figure = model.plot()
    figure.savefig(io.BytesIO(), format="png", dpi=20)
    pyplot.close(figure)
    return figure


@pytest.mark.parametrize("name", ["", "^s.*$", "*"])
def test_an_odd_name_is_one_column_and_is_kept(name):
    frame = renamed(FRAME, "shop", name)
    assert neb.fit(frame, "y", by=name).summary.columns[0] == name
    assert neb.fit(frame, "y", unit=name).units.columns[0] == name
    for option in ("by", "unit"):
        expected = neb.compare(FRAME, "y", {"only": {option: "shop"}})
        assert_frame_equal(neb.compare(frame, "y", {"only": {option: name}}), expected)


def test_a_time_that_is_named_like_a_pattern_may_come_in_another_zone():
    log = till_receipts(days=12, items=3).with_columns(pl.col("at").dt.replace_time_zone("UTC"))
    past, new = log.filter(pl.col("day") < 10), log.filter(day=10)
    model = neb.fit(renamed(past, "at", "^a.*$"), "y", unit="item", time="^a.*$", every="1d")
    in_tokyo = new.with_columns(pl.col("at").dt.convert_time_zone("Asia/Tokyo"))
    found, expected = (model.predict(renamed(each, "at", "^a.*$")) for each in (in_tokyo, new))
    assert found["y_predicted"].equals(expected["y_predicted"])


def test_labels_are_drawn_as_they_are_written():
    frame = FRAME.rename({"y": "orders_$10", "days": "visits_$10", "g": "_id"})
    assert drawn(neb.fit(frame, "orders_$10", exposure="visits_$10")).axes
    legend = drawn(neb.fit(frame, "orders_$10", by="_id", covariates="kind")).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["_id=0", "_id=1"]


def test_covariates_from_one_column_are_told_apart():
    model = neb.fit(shops(), "y", covariates=["age", pl.col("age") % 2 == 0])
    assert model.effects["covariate"].unique(maintain_order=True).to_list() == ["age", "age (2)"]
    assert len(drawn(model).axes) == 2


@pytest.mark.parametrize("dtype", [pl.Float32, pl.Decimal(3, 1)])
def test_a_control_is_found_in_any_numeric_dtype(dtype):
    rows = pl.DataFrame({"dose": [0.1, 0.2], "y": [40, 50]})
    lift = neb.lift("y", arm="dose", control=0.1)
    assert_frame_equal(rows.cast({"dose": dtype}).select(lift), rows.select(lift))


def test_new_keys_beyond_the_fitted_dtype_stay_apart():
    new = FRAME.with_columns(pl.col("shop").cast(pl.UInt64) + pl.lit(2**63 + 1, pl.UInt64))
    assert neb.fit(FRAME, "y", unit="shop").update(new).units["shop"].n_unique() == 80


def test_a_flag_may_come_as_text_while_rows_wait():
    unit, day = np.indices((6, 20)).reshape(2, -1)
    rows = pl.DataFrame({"u": unit, "t": day, "flag": day % 4 == 0, "y": (unit + day) % 5})
    past, new = rows.filter(pl.col("t") < 15), rows.filter(pl.col("t") >= 15)
    model = neb.fit(past, "y", unit="u", time="t", every=1, covariates="flag", until=12)
    found = model.update(new.cast({"flag": pl.String}), until=20)
    assert_frame_equal(found.units, model.update(new, until=20).units)
