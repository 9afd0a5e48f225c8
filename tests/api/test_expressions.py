"""Every Polars context gives the same numbers."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_neb as neb
from polars_neb._input import reader
from polars_neb._stages.prior import stage
from tests.helpers import stores

FRAME = stores().with_row_index()
KINDS = {
    "y": {},
    "events": {"exposure": "years"},
    "hits": {"family": "binomial", "trials": pl.col("trials") + 0, "weights": "years"},
}


def one_at_a_time(column, **options):
    parts = [x.with_columns(neb.shrink(column, **options)) for x in FRAME.partition_by("g")]
    return pl.concat(parts).sort("index")


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
@pytest.mark.parametrize("column", KINDS)
def test_contexts_agree(column, engine):
    expected, lazy = one_at_a_time(column, **KINDS[column]), FRAME.lazy()
    plain = pl.col(column).neb.shrink(**KINDS[column])
    for estimate in (plain.over("g"), neb.shrink(column, by="g", **KINDS[column])):
        added = lazy.with_columns(estimate)
        for query, wanted in (
            (added, expected),
            (lazy.select(estimate), expected.select(column)),
            (added.filter(pl.col("index") % 7 == 0), expected.filter(pl.col("index") % 7 == 0)),
            (added.head(5), expected.head(5)),
            (lazy.select(estimate.head(5)), expected.select(column).head(5)),
        ):
            assert_frame_equal(query.collect(engine=engine), wanted, rel_tol=1e-9)
        assert_frame_equal(FRAME.with_columns(estimate), expected, rel_tol=1e-9)
    lists = lazy.group_by("g").agg("index", plain).collect(engine=engine)
    flat = lists.select(pl.col("index", column).explode(empty_as_null=False)).sort("index")
    assert_frame_equal(flat, expected.select("index", column), rel_tol=1e-9)


def test_a_filter_after_an_ungrouped_fit_does_not_change_it():
    query = FRAME.lazy().with_columns(z=neb.shrink("y")).filter(g=1)
    assert_frame_equal(query.collect(), FRAME.with_columns(z=neb.shrink("y")).filter(g=1))


@pytest.mark.parametrize("by", [None, "g"])
def test_several_columns_at_once(by):
    together = FRAME.select(pl.col("y", "hits").neb.shrink(by=by, exposure="years"))
    apart = FRAME.select(neb.shrink(x, by=by, exposure="years") for x in ("y", "hits"))
    assert_frame_equal(together, apart)


def test_by_takes_what_over_takes():
    frame = FRAME.with_columns(half=pl.col("index") % 2)
    expected = frame.select(neb.shrink("y").over("g", "half"))
    for by in (
        ["g", "half"],
        pl.col("g", "half"),
        ("g", pl.col("index") % 2),
        [pl.col("g"), "g", "half"],
    ):
        assert_frame_equal(frame.select(neb.shrink("y", by=by)), expected)
    assert_frame_equal(frame.select(neb.shrink("y", by="g").over("half")), expected)


@pytest.mark.parametrize("exposure", [pl.lit(2), pl.col("years").min() * 0 + 2])
def test_a_scalar_expression_is_broadcast(exposure):
    expected = FRAME.select(neb.shrink("y", by="g") / 2)
    assert_frame_equal(FRAME.select(neb.shrink("y", exposure=exposure).over("g")), expected)
    assert_frame_equal(FRAME.select(neb.shrink("y", exposure=exposure, by="g")), expected)


@pytest.mark.skipif(not reader.by_name_is_literal(), reason="this Polars has no literal names")
def test_a_missing_column_named_like_a_pattern_is_an_error():
    with pytest.raises(pl.exceptions.ColumnNotFoundError):
        FRAME.select(neb.shrink("y", exposure="^y.*$"))


def test_inputs_of_another_length_are_refused():
    with pytest.raises(pl.exceptions.ShapeError):
        FRAME.select(neb.shrink("y", exposure=pl.col("years").head(3)))


@pytest.fixture
def fits(monkeypatch):
    calls, real = [], stage.fit_priors
    monkeypatch.setattr(stage, "fit_priors", lambda *a, **k: calls.append(a) or real(*a, **k))
    return calls


def test_collect_schema_runs_no_fit(fits):
    query = FRAME.lazy().select(
        neb.shrink("y").over("g"), z=neb.shrink("y", by="g"), p=neb.posterior("y")
    )
    belief = pl.Struct(dict.fromkeys(["mean", "sd", "lower", "upper"], pl.Float64))
    assert query.collect_schema() == {"y": pl.Float64, "z": pl.Float64, "p": belief}
    assert not fits
    query.collect()
    assert len(fits) == 3  # `.over` fits all of its groups in one call


def test_concurrent_queries_agree_with_serial_ones():
    def query(seed):
        frame = stores(seed=seed).with_columns(pl.col("g").cast(pl.String)).lazy()
        model = neb.fit(frame, "events", exposure="years", by="g")
        estimates = {"a": neb.shrink("y", by="g"), "b": neb.shrink("y").over("g")}
        return model.transform(frame).with_columns(**estimates).collect()

    with ThreadPoolExecutor(6) as pool:
        for seed, result in enumerate(list(pool.map(query, range(6)))):
            assert_frame_equal(result, query(seed), rel_tol=1e-9)


def test_one_thread_gives_the_same_numbers(tmp_path):
    FRAME.with_columns(pl.col("g").cast(pl.String)).write_parquet(tmp_path / "in.parquet")
    code = (
        "import polars as pl, polars_neb as neb; rows = pl.scan_parquet('in.parquet');"
        "model = neb.fit(rows, 'events', exposure='years', by='g');"
        "model.transform(rows).with_columns(neb.shrink('y', by='g')).sink_parquet('out.parquet')"
    )
    environment = os.environ | {"POLARS_MAX_THREADS": "1"}
    subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True, timeout=300
    )
    result = pl.read_parquet(tmp_path / "out.parquet")
    assert_allclose(result["y"], one_at_a_time("y")["y"], rtol=1e-9)
    assert_allclose(
        result["events_shrunk"], one_at_a_time("events", exposure="years")["events"], rtol=1e-9
    )


def test_strict_numpy_error_settings_do_no_harm():
    with np.errstate(all="raise"):
        assert FRAME.select(neb.shrink("y", loss="scaled", by="g"))["y"].is_finite().all()


def test_sparse_integer_keys():
    frame = stores(groups=20, n=500)
    sparse = frame.select(neb.shrink("y", by=pl.col("g") * 101 - 50))
    assert_frame_equal(sparse, frame.select(neb.shrink("y", by="g")))


@pytest.mark.parametrize("height", [0, 100])
@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_expressions_that_differ_only_in_options_stay_apart(engine, height):
    frame = FRAME.head(height)
    estimates = {
        loss + str(by): neb.shrink("y", loss=loss, by=by, exposure=pl.lit(2)).over("g")
        for loss in ("squared", "scaled")
        for by in (None, "g")
    }
    apart = pl.DataFrame({name: frame.select(x).to_series() for name, x in estimates.items()})
    assert_frame_equal(frame.lazy().select(**estimates).collect(engine=engine), apart)
