"""Without `pool`, a group's answers do not depend on the other groups in the call.

Polars divides the groups of `.over` among calls as it likes, so nothing else makes it repeatable.
"""

import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_neb as neb
from tests.helpers import SIZED, weeks

OPTIONS = {
    "plain": {},
    "covariates": {"covariates": ["age", "kind"]},
    "given mean": {"prior": neb.Prior(mean="usual")},
    "given strength": {"prior": neb.Prior(strength=5)},
    "unit": {"unit": "shop"},
    "keys": {"unit": ["kind", "age"]},
    "time": {"unit": "shop", "time": "week"},
    "time and covariates": {"unit": "shop", "time": "week", "covariates": "kind"},
}


def parts():
    """A tiny part that ends early, a small one, and a larger one at another level."""
    tiny, small = weeks(3, 3, seed=1), weeks(24, 5, seed=2)
    large = weeks(60, 8, seed=3).with_columns(pl.col("days") * 50, pl.col("age") + 100)
    frames = (each.with_columns(part=index) for index, each in enumerate([tiny, small, large]))
    return pl.concat(frames).with_columns(usual=0.1 + pl.col("age") / 500)


def assert_company_is_ignored(frame, asked):
    together = frame.select("part", asked.over("part"))
    for part in (0, 1):
        alone = frame.filter(part=part).select("part", asked)
        assert_frame_equal(together.filter(part=part), alone, rel_tol=1e-6)


@pytest.mark.parametrize("family", SIZED)
@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("question", [neb.posterior, neb.predict])
def test_a_group_gets_the_same_alone_under_over_and_by(question, name, family):
    frame, options = parts(), OPTIONS[name] | SIZED[family]
    assert_company_is_ignored(frame, question(**options))
    by, over = question(**options, by="part"), question(**options).over("part")
    assert_frame_equal(frame.select(by), frame.select(over), rel_tol=1e-6)


def test_under_over_each_group_is_a_log_with_its_own_ends():
    log = parts().filter(pl.col("y") > 2).with_columns(pl.col("week") + 2 - pl.col("part"))
    assert_company_is_ignored(log, neb.predict("y", unit="shop", time="week", every=1))


def test_in_a_small_group_a_count_is_left_out_of_its_own_prediction():
    rows = pl.DataFrame({"y": [0, 2, 5, 9]})
    others = [neb.fit(rows.filter(pl.col("y") != own), "y") for own in rows["y"]]
    expected = [model.predict(rows)["y_predicted"][0]["rate"] for model in others]
    assert_allclose(rows.select(neb.predict("y"))["y"].struct["rate"], expected, rtol=1e-6)
