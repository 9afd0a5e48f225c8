"""`folds`, beside the same thing done by hiding counts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_neb as neb
from polars_neb._pipeline.folds import assign_folds
from tests.helpers import BORROWING, shops

FRAME = shops()


@pytest.mark.parametrize("name", [name for name in BORROWING if "time" not in name])
def test_a_row_is_predicted_from_the_other_folds(name):
    options, fold = (
        BORROWING[name] | {"exposure": "days"},
        assign_folds(np.zeros(FRAME.height, int), 4),
    )
    found = FRAME.select(neb.predict("y", folds=4, **options)).unnest("y")
    for number in (0, 3):
        model = neb.fit(FRAME.filter(fold != number), "y", **options)
        expected = model.predict(FRAME.filter(fold == number))["y_predicted"].struct.unnest()
        for field in ("rate", "at_most"):
            assert (
                found.filter(fold == number)[field] - expected[field]
            ).abs().mean() < 0.06 * expected[field].mean()


def test_a_rows_own_count_does_not_move_its_rate():
    changed = FRAME.with_columns(FRAME["y"].clone().scatter(7, 500))
    before, after = (
        each.select(neb.predict("y", unit=["kind", "shop"], folds=5))["y"].struct["rate"]
        for each in (FRAME, changed)
    )
    assert after[7] == pytest.approx(before[7], rel=1e-9)
    assert after[6] > 2 * before[6]


def test_folds_are_even_in_a_table_that_repeats_itself():
    fold = assign_folds(np.zeros(1000, int), 5)
    assert_allclose(np.bincount(fold), 200)
    assert np.bincount(fold[::5]).min() > 20


def test_by_and_over_agree():
    by, over = neb.predict("y", by="kind", folds=3), neb.predict("y", folds=3).over("kind")
    assert_frame_equal(FRAME.select(by), FRAME.select(over))


@pytest.mark.parametrize("options", [{"folds": 1}, {"folds": 5, "unit": "u", "time": "t"}])
def test_mistakes(options):
    with pytest.raises(ValueError, match="folds"):
        neb.predict("y", **options)


def test_more_folds_than_rows_leave_out_one_row_at_a_time():
    rows = FRAME[:6]
    assert_frame_equal(*(rows.select(neb.predict("y", folds=folds)) for folds in (6, 2**70)))
    alone = rows[:1].select(neb.predict("y", folds=5, prior=neb.Prior(mean=2.0)))
    assert alone["y"].to_list() == [None]
