"""`top`, beside the closed form under a given prior and beside ranks that were drawn."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import optimize, stats

import polars_neb as neb
from tests.helpers import FAMILIES, NAMED, stores


def top(frame, *arguments, **options):
    return frame.select(neb.posterior("y", *arguments, **options).struct.field("top")).to_series()


@pytest.mark.parametrize("share", [0.01, 0.1, 0.9])
def test_under_a_given_prior_it_is_the_tail_at_the_threshold_and_the_share_of_drawn_ranks(share):
    rng = np.random.default_rng(0)
    size = rng.lognormal(2, 1, 1000)
    y = rng.poisson(size * rng.gamma(3, 1 / 6, 1000))
    frame = pl.DataFrame({"y": y, "size": size})
    found = top(frame, exposure="size", prior=neb.Prior(mean=0.5, strength=6), top=share)
    law = stats.gamma(3 + y, scale=1 / (6 + size))
    threshold = optimize.brentq(lambda rate: law.sf(rate).mean() - share, 1e-3, 10)
    assert_allclose(found, law.sf(threshold), atol=1e-3)
    ranks = stats.rankdata(-law.rvs((1000, 1000), rng), axis=1)
    assert np.abs(found.to_numpy() - np.mean(ranks <= share * 1000, axis=0)).mean() < 0.01


@pytest.mark.parametrize("n", [2, 5, 300])
@pytest.mark.parametrize("rows", [1, 0.3, 0.001])
def test_a_share_of_one_row_or_less_is_the_probability_of_being_the_highest(n, rows):
    rng = np.random.default_rng(n)
    size = rng.lognormal(3, 1.5, n)
    y = rng.poisson(size * rng.gamma(10, 1 / 20, n))
    frame = pl.DataFrame({"y": y, "size": size})
    found = top(frame, exposure="size", prior=neb.Prior(mean=0.5, strength=20), top=rows / n)
    highest = rng.gamma(10 + y, 1 / (20 + size), (20_000, n)).argmax(axis=1)
    assert_allclose(found, np.bincount(highest, minlength=n) / len(highest), atol=0.01)


@pytest.mark.parametrize("name", NAMED)
@pytest.mark.parametrize("target", ["mean", "natural"])
def test_each_group_has_its_share_and_a_higher_count_a_higher_probability(name, target):
    frame = stores().with_columns(pl.col("y").clip(0, 12))
    frame = frame.with_columns(top(frame, **FAMILIES[name], target=target, by="g", top=0.25))
    for _, group in frame.sort("y").group_by("g"):
        assert group["top"].mean() == pytest.approx(0.25)
        assert group["top"].diff().min() > -1e-9
        assert group["top"][-1] > 1.5 * group["top"][0]


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ([0, 0, 0, 0], [0.25] * 4),
        ([7], [1]),
        ([10**9] * 2, [0.5] * 2),
        ([10**9] * 8, [0.25] * 8),
        ([10, 10**4, 10**8, 10**12], [0, 0, 0, 1]),
        ([10, 10**12], [0, 1]),
        ([10, 10**4, 10**6, 10**8, 10**10, 10**12], [0, 0, 0, 0, 0.5, 1]),
        ([None, 3, 3], [np.nan, 0.5, 0.5]),
        ([], []),
    ],
)
def test_ties_divide_the_share_and_gaps_decide_it(counts, expected):
    frame = pl.DataFrame({"y": counts}, schema={"y": pl.Int64})
    assert_allclose(top(frame, top=0.25), expected, atol=1e-3)


def test_a_unit_with_many_rows_is_ranked_once():
    frame = pl.DataFrame({"u": [0] * 30 + [1, 2, 3], "y": [9000] * 30 + [5000, 1000, 10]})
    assert_allclose(top(frame, unit="u", top=0.5)[-4:], [1, 1, 0, 0], atol=1e-3)


def test_the_other_fields_stay_and_over_is_by():
    frame = stores()
    with_top = frame.select(neb.posterior("y", above=3, top=0.1, by="g")).unnest("y")
    assert with_top.columns[-2:] == ["above", "top"]
    without = frame.select(neb.posterior("y", above=3, by="g")).unnest("y")
    assert_frame_equal(with_top.drop("top"), without)
    over = frame.lazy().select(pl.col("y").neb.posterior(above=3, top=0.1).over("g")).collect()
    assert_frame_equal(over.unnest("y"), with_top)


@pytest.mark.parametrize("share", [0, 1, 10, "0.1", True])
def test_top_is_a_share(share):
    with pytest.raises(ValueError, match="top must be a share"):
        neb.posterior("y", top=share)
