from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import stats

import polars_neb as neb
from tests.helpers import BORROWING, SIZED, shops, stores

FIXTURES = Path(__file__).parent.parent / "fixtures"


def assert_calibrated(chance, is_above):
    rows = pl.DataFrame({"chance": chance, "is_above": is_above})
    tenths = rows.group_by((pl.col("chance") * 10).floor()).agg(
        pl.len(), gap=(pl.mean("is_above") - pl.mean("chance")).abs()
    )
    assert tenths.filter(pl.col("len") > 800)["gap"].max() < 0.05
    ranked = rows.sort("chance", descending=True)
    flagged = ranked.filter((1 - pl.col("chance")).cum_sum() <= 0.1 * pl.int_range(1, pl.len() + 1))
    assert flagged.height > 200
    assert 1 - flagged["is_above"].mean() < 0.13


@pytest.mark.parametrize(
    "prior", [stats.gamma(2, scale=2), stats.lognorm(0.8, scale=3), stats.uniform(1, 9)]
)
@pytest.mark.parametrize("options", [{"exposure": "s"}, {"family": "binomial", "trials": "s"}])
def test_above_is_calibrated(prior, options):
    rng, truth = np.random.default_rng(0), prior.rvs(20_000, random_state=0)
    size, chance = rng.integers(5, 60, len(truth)), truth / (truth + 25)
    y = rng.binomial(size, chance) if "trials" in options else rng.poisson(size * chance)
    frame = pl.DataFrame({"y": y, "s": size, "g": np.arange(len(y)) % 10})
    belief = frame.select(neb.posterior("y", by="g", above=0.15, **options)).unnest("y")
    assert_calibrated(belief["above"], chance > 0.15)


@pytest.mark.parametrize("name", ["unit", "pool and unit", "all"])
def test_above_is_calibrated_when_borrowing(name):
    frame = shops(30_000)
    belief = frame.select(neb.posterior("y", exposure="days", above=3, **BORROWING[name]))
    assert_calibrated(belief.unnest("y")["above"], frame["rate"] > 3)


def test_above_is_the_textbook_tail_and_takes_a_column():
    y = np.arange(60)
    frame = pl.DataFrame({"y": y, "n": 1e7 * stats.nbinom.pmf(y, 3, 1 / 3), "limit": 1.0 + y % 7})
    belief = frame.select(neb.posterior("y", weights="n", above="limit")).unnest("y")
    exact = stats.gamma(3 + y, scale=2 / 3).sf(frame["limit"])
    assert_allclose(belief["above"][:15], exact[:15], atol=0.003)


def test_above_at_the_ends_and_at_null():
    frame = pl.DataFrame({"y": [1, 2, 3, 4], "limit": [-1.0, float("inf"), None, float("nan")]})
    belief = frame.select(neb.posterior("y", above="limit")).unnest("y")
    assert belief["above"].to_list() == [1, 0, None, None]
    assert belief["mean"].null_count() == 0
    assert "above" not in frame.select(neb.posterior("y")).unnest("y").columns


@pytest.mark.parametrize("sized", SIZED.values(), ids=SIZED)
@pytest.mark.parametrize("options", [{"by": "g"}, *BORROWING.values()], ids=["by", *BORROWING])
def test_a_saved_models_posterior_is_the_expressions(options, sized, tmp_path):
    frame = shops()
    neb.fit(frame, **sized, **options).save(tmp_path / "model")
    lazy = neb.load(tmp_path / "model").posterior(frame.lazy(), 0.8, "threshold")
    found = lazy.collect(engine="streaming")[f"{sized['column']}_posterior"]
    expected = frame.select(neb.posterior(**sized, **options, level=0.8, above="threshold"))
    assert_frame_equal(found.struct.unnest(), expected.to_series().struct.unnest(), rel_tol=1e-6)


def test_a_models_posterior_does_not_depend_on_its_rule():
    frame = stores()
    model = neb.fit(frame, "y", loss="scaled", by="g", method="neb_paper", bounds=(1, 2))
    expected = frame.select(neb.posterior("y", by="g")).unnest("y")
    assert_frame_equal(model.posterior(frame, name="p")["p"].struct.unnest(), expected)


def test_a_version_1_model_gives_intervals():
    rows = pl.read_csv(FIXTURES / "model-v1-estimates.csv", try_parse_dates=True)
    belief = neb.load(FIXTURES / "model-v1.parquet").posterior(rows).unnest("claims_posterior")
    inside = belief.select(pl.col("claims_shrunk").is_between("lower", "upper")).to_series()
    assert inside.null_count() == rows["claims_shrunk"].null_count()
    assert inside.mean() > 0.8
