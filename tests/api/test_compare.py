import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import stats

import polars_neb as neb
from polars_neb._api import compare
from tests.helpers import SIZED, shops

TRIED = {
    "plain": {},
    "separate": {"by": "shop"},
    "covariates": {"by": "g", "pool": True, "covariates": ["age", pl.col("kind") + "!"]},
}


@pytest.mark.parametrize("sized", SIZED.values(), ids=SIZED)
def test_knowing_the_units_wins_and_raw_rates_lose(sized):
    table = neb.compare(shops(), candidates={"plain": {}, "unit": {"unit": "shop"}}, **sized)
    assert table.columns == ["candidate", "loss", "excess", "se"]
    assert table["candidate"][0] == "unit"
    assert (table["excess"][0], table["se"][0]) == (0, 0)
    assert (table["excess"] > 2 * table["se"])[1:].all()


@pytest.mark.parametrize("sized", SIZED.values(), ids=SIZED)
def test_real_covariates_win_whatever_the_row_order(sized):
    frame = shops(1500).unique("shop", maintain_order=True)
    table = neb.compare(frame, candidates=TRIED, **sized)
    assert table["candidate"].to_list()[:2] == ["covariates", "plain"]
    assert_frame_equal(neb.compare(frame.reverse().lazy(), candidates=TRIED, **sized), table)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_later_period_gives_the_textbook_deviance(family):
    rng = np.random.default_rng(0)
    y, later = rng.binomial([[30], [50]], rng.beta(20, 30, 300))
    option = "trials" if family == "binomial" else "exposure"
    frame = pl.DataFrame({"y": y, "later": later}).with_columns(n=50)
    table = neb.compare(frame, "y", {"plain": {}}, family, later=("later", "n"), **{option: 30})

    def log_likelihood(rate):
        return (stats.binom(50, rate) if option == "trials" else stats.poisson(50 * rate)).logpmf(
            later
        )

    rates = frame.select(neb.shrink("y", family, **{option: 30}))["y"].to_numpy(), y / 30
    plain, raw = (2 * (log_likelihood(later / 50) - log_likelihood(rate)) for rate in rates)
    assert_allclose(table["loss"], [plain.mean(), raw.mean()])
    assert_allclose(table["se"][1], (raw - plain).std() / np.sqrt(300))


@pytest.mark.parametrize(
    ("split", "noise"),
    [(compare.thinned, stats.poisson(4)), (compare.drawn_trials, stats.binom(10, 0.4))],
)
def test_the_two_parts_are_independent_and_add_up(split, noise):
    count = noise.rvs(20_000, random_state=1) * 1.0
    folds = list(split(count, np.full(len(count), 10.0)))
    assert_allclose(sum(fold.held_count for fold in folds), count)
    for fold in folds:
        assert_allclose(fold.count + fold.held_count, count)
        assert fold.held_count.mean() == pytest.approx(0.8, abs=0.03)
        assert abs(np.corrcoef(fold.count, fold.held_count)[0, 1]) < 0.03


def test_a_frequency_table_scores_like_its_rows():
    rows = pl.DataFrame({"y": np.random.default_rng(0).negative_binomial(2, 0.5, 3000)})
    weighted = neb.compare(rows.group_by("y").len(), "y", {"plain": {}}, weights="len")
    assert_frame_equal(weighted, neb.compare(rows, "y", {"plain": {}}))


@pytest.mark.parametrize(
    "options",
    [
        {"family": "binomial", "trials": 2**53, "target": "natural"},
        {"family": "binomial", "trials": "y", "method": "npmle"},
        {"family": "binomial", "trials": 4, "method": "neb_paper"},
        {"family": "truncated_poisson", "on_invalid": "null"},
        {"loss": "scaled", "by": "y"},
        {"unit": "s"},
    ],
)
def test_awkward_tables_get_finite_scores(options):
    frame = pl.DataFrame({"y": [0, 1, 4, None, 2, 1, 0, 3] * 5, "s": [1, None] * 20})
    table = neb.compare(frame, "y", {"only": options})
    assert np.isfinite(table.drop("candidate").to_numpy()).all()


def test_progress_is_shown_on_request(capsys):
    neb.compare(shops(30), "y", {"plain": {}}, progress=True)
    assert "5/5" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("candidates", "common", "error", "message"),
    [
        ([{}], {}, TypeError, "names and their options"),
        ({"raw": {}}, {}, ValueError, "other than 'raw'"),
        ({"a": {"pol": True}}, {}, TypeError, "candidate 'a'.*pol"),
        ({"a": {"pool": True}}, {}, ValueError, "candidate 'a': pool=True needs by"),
        ({"a": {}, "b": {"exposure": "days"}}, {}, ValueError, "must agree"),
        ({"a": {"covariates": pl.col("y") + 0}}, {}, ValueError, "own count"),
        ({"a": {}}, {"family": "geometric"}, ValueError, "valid: 'poisson'"),
        ({"a": {}}, {"later": "days"}, neb.InvalidCountError, "column 'days'"),
        ({"a": {}}, {"later": ("y", 0), "on_invalid": "null"}, ValueError, "no row with"),
    ],
)
def test_mistakes_are_named(candidates, common, error, message):
    with pytest.raises(error, match=message):
        neb.compare(shops(30), "y", candidates, **common)
