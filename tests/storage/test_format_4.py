"""Format 4 models, beside the answers and tables that they gave when they were saved."""

import io
from pathlib import Path

import polars as pl
import polars.selectors as cs
import pytest
from polars.testing import assert_frame_equal

import polars_neb as neb
from tests.storage.helpers import answers

FOLDER = Path(__file__).parent.parent / "fixtures" / "v4"
TABLE, ANSWERS = (pl.read_parquet(FOLDER / f"{name}.parquet") for name in ("table", "answers"))
LATER = TABLE.filter(pl.col("day").is_in([85, 98]))
STATES = ANSWERS.select("model", "state").unique(maintain_order=True).rows()
WITH_UNITS = [each for each in STATES if (FOLDER / "{}.{}.units.parquet".format(*each)).exists()]


def loaded(name, state):
    model = neb.load(FOLDER / f"{name}.model")
    if state == "fitted":
        return model
    rows = TABLE.filter(day=84)
    return model.update(rows.filter(pl.col("orders") > 0) if name == "every" else rows)


def has_time(model):
    return "half_life" in model.summary.columns


def assert_usually_close(new, old):
    """Today's filter takes in a count a little differently, above all just after a break."""
    for column in old.select(cs.float()).columns:
        assert new[column].null_count() == old[column].null_count()
        difference = (new[column] - old[column]).abs()
        assert (difference.median() or 0) <= 0.03 * (old[column].abs().median() or 0), column


@pytest.mark.parametrize(("name", "state"), STATES)
def test_it_keeps_its_answers(name, state):
    model = loaded(name, state)
    new, old = answers(model, LATER), ANSWERS.filter(model=name, state=state)
    if has_time(model):
        assert_usually_close(new, old)
        new, old = (each["predicted"].struct.unnest() for each in (new, old))
        assert_usually_close(new, old)
        if state == "fitted":  # the first day is forecast from the saved states alone
            is_first = LATER["day"] == 85
            assert_frame_equal(new.filter(is_first), old.filter(is_first), rel_tol=1e-5)
        return
    assert_frame_equal(new.select("estimate"), old.select("estimate"), rel_tol=1e-6)
    for column in ("belief", "predicted"):
        assert_frame_equal(*(each[column].struct.unnest() for each in (new, old)), rel_tol=1e-5)


@pytest.mark.parametrize(("name", "state"), WITH_UNITS)
def test_it_keeps_its_units(name, state):
    old = pl.read_parquet(FOLDER / f"{name}.{state}.units.parquet")
    model = loaded(name, state)
    if has_time(model) and state == "updated":
        assert_frame_equal(model.units.select(~cs.float()), old.select(~cs.float()))
        assert_usually_close(model.units, old)
    elif state == "updated" and "ratio" in old.columns:
        # An update used to give one row's rate, where a fit gave the mean over the unit's rows.
        rates = ["rate", "lower", "upper"]
        assert_frame_equal(model.units.drop(rates), old.drop(rates), rel_tol=0.04)
        of_all_rows = old["ratio"] * old["expected"] / old["size"]
        assert model.units["rate"].to_list() == pytest.approx(of_all_rows.to_list(), rel=0.03)
    else:
        assert_frame_equal(model.units, old, rel_tol=1e-6)


@pytest.mark.parametrize(("name", "state"), STATES)
def test_it_is_saved_again_whole(name, state):
    model = loaded(name, state)
    model.save(file := io.BytesIO())
    again = neb.load(io.BytesIO(file.getvalue()))
    assert_frame_equal(answers(again, LATER), answers(model, LATER))
    assert_frame_equal(again.summary, model.summary)
