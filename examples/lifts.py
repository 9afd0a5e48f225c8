"""Whose home run rate rose from 2018 to 2019? Each player's raw ratio, beside the shrunken one.

python examples/lifts.py [picture.png]   (the picture needs the `plot` extra)
"""

import sys
from pathlib import Path

import polars as pl

import polars_neb as neb

BEFORE, AFTER = 2018, 2019

batting = pl.read_csv(Path(__file__).parent / "data" / "batting.csv")
change = neb.lift(
    "home_runs", "binomial", trials="at_bats", arm="season", control=BEFORE, unit="player"
)
rate = pl.col("home_runs") / pl.col("at_bats")
players = (
    batting.filter(pl.col("season").is_in([BEFORE, AFTER]))
    .sort("player", "season")
    .with_columns(
        change=change,
        raw=rate / rate.shift().over("player"),
        both_seasons=pl.sum("home_runs").over("player"),
    )
    .drop_nulls("change")
    .unnest("change")
)
print(f"{len(players)} players batted in both seasons")
print(f"The median ratio is {players['ratio'].median():.2f}")
highest = players.top_k(5, by="ratio").sort("ratio", descending=True)
print(highest.select("player", pl.col("raw", "ratio", "lower", "upper", "above").round(2)))

if sys.argv[1:]:
    from matplotlib import pyplot as plt

    shown = players.filter(pl.col("raw").log().is_finite())
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    axes.plot(shown["both_seasons"], shown["raw"], "x", color="0.6", ms=4, label="raw ratio")
    axes.plot(shown["both_seasons"], shown["ratio"], "o", ms=3, label="neb.lift")
    axes.axhline(1, ls="--", color="0.3", label="no change")
    axes.set_yscale("log", base=2)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_xlabel("a player's home runs in both seasons")
    axes.set_ylabel(f"home run rate, {AFTER} over {BEFORE}")
    axes.legend()
    figure.savefig(sys.argv[1], dpi=110)
