import errno
import hashlib
import io
import json
import operator
import os
import pickle
import re
import stat
import sys
from datetime import date, datetime
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_neb as neb
from tests.helpers import POISSON_SERIES, stores

FIXTURES = Path(__file__).parent.parent / "fixtures"
FRAME = stores()


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "rules [1].parquet"
    neb.fit(FRAME, "y", by="g", exposure=pl.col("years") * 2).save(path)
    return path


def rewrite(path, change=lambda frame: frame, sealed=False, **header):
    """`sealed` gives the file a right checksum, so that later checks are reached."""
    old = json.loads(pl.read_parquet_metadata(io.BytesIO(path.read_bytes()))["polars_neb"])
    header |= {"sha256": "0" * 64} if sealed else {}
    frame = change(pl.read_parquet(path.read_bytes()))
    frame.write_parquet(path, metadata={"polars_neb": json.dumps(old | header)})
    if sealed:
        content = path.read_bytes()
        path.write_bytes(content.replace(b"0" * 64, hashlib.sha256(content).hexdigest().encode()))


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


def test_version_2_still_opens():
    """As above. Both have pooled groups, a curve and levels."""
    expected = pl.read_csv(
        FIXTURES / "model-v2-estimates.csv", schema_overrides={"kind": pl.String}
    )
    for name in ("bursty", "corrected"):
        model = neb.load(FIXTURES / f"model-v2-{name}.parquet")
        assert (model.transform(expected)["y_shrunk"] / expected[name] - 1).abs().median() < 0.02
        belief = model.posterior(expected).unnest("y_posterior")
        assert belief.select(pl.col(name).is_between("lower", "upper").mean()).item() > 0.9
        assert model.effects["covariate"].unique().sort().to_list() == ["age", "kind"]


def test_a_read_only_file_is_kept_and_errors_carry_their_number_and_path(path, tmp_path):
    model, before = neb.fit(FRAME, "hits"), path.read_bytes()
    path.chmod(0o444)
    for target, number in ((path, errno.EACCES), (tmp_path / "none" / "model", errno.ENOENT)):
        with pytest.raises(OSError, match="cannot save") as error:
            model.save(target)
        assert (error.value.errno, error.value.filename) == (number, str(target))
    assert path.read_bytes() == before


@pytest.mark.skipif(not hasattr(pl.Expr, "bin_intervals"), reason="needs Polars 2")
def test_a_key_made_by_binning_is_saved(path):
    model = neb.fit(FRAME, "y", by=pl.col("years").bin_intervals([0.5, 0.9], labels=False))
    model.save(path)
    assert_frame_equal(neb.load(path).transform(FRAME, unseen="raise"), model.transform(FRAME))


def test_an_expression_saved_under_polars_1_37_runs_or_asks_for_a_column():
    model = neb.load(FIXTURES / "model-v2-business-day.parquet")
    rows = pl.DataFrame({"d": [date(2026, 1, 2), date(2026, 1, 3)], "y": 5})
    try:
        weekday, weekend = model.transform(rows)["y_shrunk"]
    except pl.exceptions.ColumnNotFoundError as error:
        named = pl.Series(re.search("no column '(.*)';", str(error))[1], [True, False])
        weekday, weekend = model.transform(rows.with_columns(named))["y_shrunk"]
    assert weekday > 6 > 3 > weekend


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
        (lambda path: rewrite(path, format_version=7), "newer format version 7.*upgrade"),
        (lambda path: rewrite(path, lambda x: x.drop("prior_a"), sealed=True), "damaged.*prior_a"),
        (lambda path: rewrite(path, lambda x: x.with_columns(pl.col("estimate") * 2)), "checksum"),
        (lambda path: rewrite(path, lambda x: x.with_columns(pl.col("k0") + 1)), "checksum"),
        (lambda path: rewrite(path, loss="scaled"), "checksum"),
    ],
)
def test_bad_files(path, spoil, message):
    spoil(path)
    with pytest.raises(ValueError, match=message):
        neb.load(path)


def test_no_flipped_bit_loads(path):
    content = path.read_bytes()
    for place in range(0, len(content), 23):
        spoilt = bytearray(content)
        spoilt[place] ^= 1 << place % 8
        with pytest.raises(ValueError, match=r"damaged|not a|newer"):
            neb.load(io.BytesIO(spoilt))


@pytest.mark.parametrize(
    "exposure",
    [
        pl.col("years").map_batches(lambda years: years, return_dtype=pl.Float64),
        pl.fold(pl.lit(0.0), operator.add, ["years"]),
        pl.reduce(operator.add, ["years", "years"]),
        pl.cum_fold(pl.lit(0.0), operator.add, ["years"]).struct[0],
        pl.col("years").rolling_map(sum, 1),
        (pl.col("years") * 2).name.map(str.upper),
        pl.col("years").clip(0, float("inf")),
        pl.col("years").fill_null(float("nan")),
    ],
    ids=range(8),
)
def test_what_cannot_be_read_back_safely_is_never_saved(exposure, path):
    with pytest.raises(ValueError, match="with_columns first"):
        neb.fit(FRAME, "y", exposure=exposure).save(path)


@pytest.mark.parametrize(
    "key",
    [
        pl.col("years").clip(0.1234567890123, 2).log().round(0).cast(pl.Int8),
        pl.when(pl.col("g").is_in([1, 2])).then(pl.lit("a")).otherwise(None).cast(pl.Categorical),
        pl.col("g").cast(pl.String).str.zfill(2).str.replace("0", "x").str.contains("1|2"),
        pl.col("g").replace_strict({0: "none"}, default="some").cast(pl.Enum(["none", "some"])),
        (pl.lit(date(2026, 1, 1)) + pl.duration(days="trials")).dt.truncate("1mo"),
        pl.duration(hours="trials") / pl.duration(days=1) > 1,
        pl.max_horizontal("g", pl.lit(3)).fill_null(0).is_between(1, 4),
        pl.format("{}-{}", pl.col("g") // 2, pl.coalesce("g", 0) % 2).str.split("-").list.first(),
    ],
    ids=range(8),
)
def test_ordinary_expressions_are_saved(key, path):
    model = neb.fit(FRAME, "y", by=key)
    model.save(path)
    assert_frame_equal(neb.load(path).transform(FRAME, unseen="raise"), model.transform(FRAME))


class Trap:
    def __init__(self, folder):
        self.folder = str(folder)

    def __reduce__(self):
        return os.mkdir, (self.folder,)


@pytest.mark.parametrize("node", ["Bygone", "RenameAlias"])
def test_version_1_runs_nothing_and_asks_for_a_column(node, path, tmp_path):
    payload = [0, *sys.version_info[1:3], *pickle.dumps(Trap(tmp_path / "sprung"))]
    tree = {node: {"function": {"Map": payload}, "expr": {"Column": "years"}}}
    path.write_bytes((FIXTURES / "model-v1.parquet").read_bytes())
    rewrite(path, size={"expression": tree, "text": "time at risk"})
    model = neb.load(path)
    assert not (tmp_path / "sprung").exists()
    rows = pl.read_csv(FIXTURES / "model-v1-estimates.csv", try_parse_dates=True)
    with pytest.raises(pl.exceptions.ColumnNotFoundError, match="time at risk"):
        model.transform(rows)
    rewrite(path, size={"expression": tree, "text": "years"})
    assert neb.load(path).transform(rows)["claims_shrunk"].is_finite().all()


def test_saving_again_keeps_the_mode_and_a_symlink(path, tmp_path):
    (link := tmp_path / "latest").symlink_to(path)
    path.chmod(0o600)
    neb.fit(FRAME, "hits").save(link)
    assert link.is_symlink()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert "hits" in repr(neb.load(path))


def test_file_objects_and_urls(path):
    model, buffer = neb.load(path), io.BytesIO()
    model.save(buffer)
    buffer.seek(0)
    assert_frame_equal(neb.load(buffer).rules, model.rules)
    for call in (model.save, neb.load):
        with pytest.raises(ValueError, match="binary file object"):
            call("s3://bucket/rules.parquet")
        with pytest.raises(TypeError, match="binary mode"):
            call(io.StringIO())
