"""Batting averages with 90% intervals: the fewer the at-bats, the more they shrink."""

from pathlib import Path

import polars as pl

import polars_neb as neb

batting = pl.read_csv(Path(__file__).parent / "data" / "batting.csv")
averages = (
    batting.with_columns(
        raw=pl.col("hits") / pl.col("at_bats"),
        belief=neb.posterior("hits", "binomial", trials="at_bats", by=["season", "league"]),
    )
    .unnest("belief")
    .filter(season=2019)
    .select("player", "hits", "at_bats", pl.col("raw", "mean", "lower", "upper").round(3))
)
for ranking in ("raw", "mean"):
    print(f"The best of 2019 by {ranking}:")
    print(averages.sort(ranking, "player", descending=True).head(5))
