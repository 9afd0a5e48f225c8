import io
import json
import os
from datetime import date, datetime
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_neb as neb
from tests.helpers import POISSON_SERIES, stores

FIXTURES = Path(__file__).parent / "fixtures"
FRAME = stores()


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "rules [1].parquet"
    neb.fit(FRAME, "y", by="g", exposure=pl.col("years") * 2).save(path)
    return path


def rewrite(path, change=lambda frame: frame, **header):
    old = json.loads(pl.read_parquet_metadata(io.BytesIO(path.read_bytes()))["polars_neb"])
    frame = change(pl.read_parquet(path.read_bytes()))
    frame.write_parquet(path, metadata={"polars_neb": json.dumps(old | header)})


@pytest.mark.parametrize(
    "options",
    [
        {"by": ["text", "category", "enum", "day", "moment", "nothing"], "bounds": (1, None)},
        {"by": pl.col("g") % 2, "exposure": pl.col("years").sqrt(), "weights": "trials"},
        {"family": POISSON_SERIES, "loss": "scaled", "bandwidth": [2, 3], "monotone": False},
        {"family": "negative_binomial", "size": 2.5, "target": "natural", "method": "npmle"},
    ],
)
def test_round_trip(options, path):
    text = pl.when(pl.col("g") > 0).then(pl.col("g").cast(pl.String))
    frame = FRAME.with_columns(
        text=text,
        category=text.cast(pl.Categorical),
        enum=text.cast(pl.Enum(list("987654321"))),
        day=date(2026, 1, 1),
        moment=pl.lit(datetime(2026, 1, 1)).dt.replace_time_zone("UTC"),
        nothing=None,
    )
    model = neb.fit(frame.filter(pl.col("g") < 5), "y", **options)
    model.save(path)
    loaded, new = neb.load(path), frame.with_columns(pl.col("y") * 500 % 9001)
    assert_frame_equal(loaded.summary, model.summary, check_exact=True)
    assert_frame_equal(loaded.rules, model.rules, check_exact=True)
    assert_frame_equal(loaded.transform(new), model.transform(new), check_exact=True)


def test_version_1_still_opens():
    """The CSV holds what this file gave when it was written. Never regenerate either."""
    model = neb.load(FIXTURES / "model-v1.parquet")
    expected = pl.read_csv(FIXTURES / "model-v1-estimates.csv", try_parse_dates=True)
    assert_frame_equal(model.transform(expected.drop("claims_shrunk")), expected, rel_tol=1e-7)
    assert model.summary.schema["region"] == pl.Enum(["north", "south"])
    assert model.summary["method"].to_list() == ["neb", "mixture", "constant"]


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        neb.fit(FRAME, "y").save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), "truncated"),
        (lambda path: path.write_bytes(b""), "not a Parquet file"),
        (lambda path: path.write_text("y\n1\n"), "not a Parquet file"),
        (FRAME.write_parquet, "not a polars-neb model"),
        (lambda path: rewrite(path, format_version=2), "newer format version 2.*upgrade"),
        (lambda path: rewrite(path, lambda x: x.drop("prior_a")), "damaged"),
        (lambda path: rewrite(path, lambda x: x.with_columns(pl.col("estimate") * 2)), "checksum"),
        (lambda path: rewrite(path, size={"expression": {"AnonymousFunction": 1}}), "run code"),
    ],
)
def test_bad_files(path, spoil, message):
    spoil(path)
    with pytest.raises(ValueError, match=message):
        neb.load(path)


def test_python_functions_are_never_saved(path):
    doubled = pl.col("years").map_batches(lambda x: 2 * x, return_dtype=pl.Float64)
    with pytest.raises(ValueError, match="with_columns first"):
        neb.fit(FRAME, "y", exposure=doubled).save(path)


def test_an_expression_that_polars_no_longer_reads_becomes_a_column(path):
    expected = neb.load(path).transform(FRAME)["y_shrunk"]
    rewrite(path, size={"expression": {"Bygone": 1}, "text": "twice the years"})
    frame = FRAME.with_columns((pl.col("years") * 2).alias("twice the years"))
    assert neb.load(path).transform(frame)["y_shrunk"].equals(expected)
    with pytest.raises(pl.exceptions.ColumnNotFoundError, match="twice the years"):
        neb.load(path).transform(FRAME)
