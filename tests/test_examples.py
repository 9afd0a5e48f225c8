import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import polars_neb as neb

EXAMPLES = Path(__file__).parent.parent / "examples"


def run(script, *arguments):
    command = [sys.executable, EXAMPLES / script, *arguments]
    environment = os.environ | {"PYTHONUTF8": "1"}
    return subprocess.run(command, capture_output=True, encoding="utf-8", env=environment)


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    chance = rng.beta(2, 4, 400)
    return pl.DataFrame({"y": rng.binomial(8, chance), "y_next": rng.binomial(8, chance), "g": "é"})


def test_quickstart_beats_the_raw_count():
    raw, shrunk = re.search(r"raw count (\S+), shrunk (\S+):", run("quickstart.py").stdout).groups()
    assert float(shrunk) < 0.85 * float(raw)


def test_batting_averages_have_intervals():
    result = run("batting_average.py")
    assert (result.returncode, result.stderr) == (0, "")
    assert "upper" in result.stdout


def test_the_nightly_job_finds_the_run_and_gives_the_same_after_it_was_killed(tmp_path):
    whole = run("nightly_job.py", tmp_path)
    assert (whole.returncode, whole.stderr) == (0, "")
    alarms = pl.read_parquet(tmp_path / "alarms" / "*.parquet")
    assert alarms.select("store", "item").rows() == [(0, 7)]
    ours, plain = map(float, re.findall(r"\d+\.\d+", whole.stdout.splitlines()[0]))
    assert ours < 0.8 * plain
    # The settled model has every order of its days, however late it came.
    units = neb.load(max((tmp_path / "models").iterdir())).units
    orders = pl.read_parquet(tmp_path / "orders" / "*.parquet")
    settled = orders.filter(pl.col("ordered_at").dt.truncate("1d") <= units["last_time"][0])
    assert units["events"].sum() == settled.height
    stock = pl.read_parquet(tmp_path / "stock" / "*.parquet")
    # As if killed on the second night, with its stock half written.
    for night in sorted((tmp_path / "models").iterdir())[-2:]:
        night.unlink()
        (tmp_path / "stock" / night.name).rename(tmp_path / "stock" / f"{night.stem}.unfinished")
    assert run("nightly_job.py", tmp_path).stdout == whole.stdout
    assert pl.read_parquet(tmp_path / "stock" / "*.parquet").equals(stock)


def test_pooling_and_covariates_predict_the_next_season_as_the_readme_says():
    found = re.findall(r"│ ([a-z ]+?) +┆ ([\d.]+) ", run("next_season.py").stdout)
    assert [name for name, _ in found[:3]] == ["covariates", "pooled groups", "no groups"]
    readme = (EXAMPLES.parent / "README.md").read_text(encoding="utf-8")
    for _, loss in found:
        assert f"| {float(loss):.2f} |" in readme


def test_the_readmes_picture_finds_the_week(tmp_path):
    printed = run("weekly_forecast.py", tmp_path / "shops.png").stdout.splitlines()
    assert printed[0] == "Seasons found: week"
    ours, plain = map(float, re.findall(r"\d+\.\d+", printed[-1]))
    assert ours < 0.9 * plain
    assert (tmp_path / "shops.png").read_bytes().startswith(b"\x89PNG")


def test_time_forecasts_home_runs_better_and_is_drawn(tmp_path):
    printed = run("form_over_time.py", tmp_path / "form.png").stdout
    alike, timed = map(float, re.findall(r"squared error ([\d.]+),", printed))
    assert timed < 0.95 * alike
    assert (tmp_path / "form.png").read_bytes().startswith(b"\x89PNG")


def test_flagged_rows_are_counted_and_drawn(tmp_path):
    result = run("flag_rows.py", tmp_path / "top.png")
    assert 20 < int(result.stdout.split()[0]) < 150
    assert (tmp_path / "top.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("script", ["poisson_rates.py", "sharing_odds.py"])
def test_applications_read_a_spreadsheets_csv_like_parquet(script, table, tmp_path):
    table.write_parquet(tmp_path / "a.parquet")
    text = (
        "Report\r\n\r\n"
        + table.rename(str.upper).write_csv(separator=";", line_terminator="\r\n")
        + ";;\r\n"
    )
    (tmp_path / "a.csv").write_bytes(text.encode("utf-16"))
    plain, awkward = (run(script, tmp_path / x, "--by", "g").stdout for x in ("a.parquet", "a.csv"))
    assert plain == awkward
    assert re.findall(r"^\| (\w+)", plain, re.MULTILINE)[-1] == "raw"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a,b\n1,2\n", "no column"),
        (b'y,y_next\n"1,2",2\n', "holds '1,2'"),
        (b"y,y_next\n-1,2\n", "is negative"),
        (b"y,y_next,\xe9\n1,2,3\n", "--encoding"),
    ],
)
def test_a_bad_file_gets_a_message(content, message, tmp_path):
    (tmp_path / "a.csv").write_bytes(content)
    result = run("poisson_rates.py", tmp_path / "a.csv")
    assert result.stderr.startswith("error: ")
    assert message in result.stderr
