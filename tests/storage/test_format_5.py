"""Format 5 models, beside the answers and tables that they gave when they were saved."""

import io
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_neb as neb
from tests.storage.helpers import answers

FOLDER = Path(__file__).parent.parent / "fixtures" / "v5"
TABLE, ANSWERS = (pl.read_parquet(FOLDER / f"{name}.parquet") for name in ("table", "answers"))
LATER = TABLE.filter(pl.col("day").is_in([85, 98]))
STATES = ANSWERS.select("model", "state").unique(maintain_order=True).rows()
WITH_UNITS = [each for each in STATES if (FOLDER / "{}.{}.units.parquet".format(*each)).exists()]


def loaded(name, state):
    model = neb.load(FOLDER / f"{name}.model")
    if state == "fitted":
        return model
    rows = TABLE.filter(day=84)
    return model.update(rows.filter(pl.col("orders") > 0) if name.startswith("every") else rows)


@pytest.mark.parametrize(("name", "state"), STATES)
def test_it_keeps_its_answers(name, state):
    new, old = answers(loaded(name, state), LATER), ANSWERS.filter(model=name, state=state)
    assert_frame_equal(new.select("estimate"), old.select("estimate"), rel_tol=1e-6)
    assert_frame_equal(*(each["belief"].struct.unnest() for each in (new, old)), rel_tol=1e-5)
    # A group with no event was then predicted a rate that it was not estimated to have.
    has_none = (old["estimate"] < 1e-6) & (name == "no-events")
    new, old = (each["predicted"].struct.unnest() for each in (new, old))
    assert_frame_equal(new.filter(~has_none), old.filter(~has_none), rel_tol=1e-5)
    assert (new["rate"].filter(has_none) < 1e-6).all()


@pytest.mark.parametrize(("name", "state"), WITH_UNITS)
def test_it_keeps_its_units(name, state):
    old = pl.read_parquet(FOLDER / f"{name}.{state}.units.parquet")
    assert_frame_equal(loaded(name, state).units, old, rel_tol=1e-6)


@pytest.mark.parametrize(("name", "state"), STATES)
def test_it_is_saved_again_whole(name, state):
    model = loaded(name, state)
    model.save(file := io.BytesIO())
    again = neb.load(io.BytesIO(file.getvalue()))
    assert_frame_equal(answers(again, LATER), answers(model, LATER))
    assert_frame_equal(again.summary, model.summary)
