"""Shrink baseball players' triples by season and league, and predict the next season."""

from pathlib import Path

import polars as pl

import polars_neb  # noqa: F401  (registers the `neb` namespace)

batting = pl.read_csv(Path(__file__).parent / "data" / "batting.csv")
shrunk = batting.with_columns(estimate=pl.col("triples").neb.shrink().over("season", "league"))

next_season = batting.select("player", season=pl.col("season") - 1, next_season="triples")
shown = ["player", "season", "league", "triples", "estimate", "next_season"]
scored = shrunk.join(next_season, on=["player", "season"]).select(shown)
print(
    scored.sort("triples", "player", descending=True)
    .head(5)
    .with_columns(pl.col("estimate").round(1))
)

errors = (pl.col("triples", "estimate") - pl.col("next_season")) ** 2
raw, better = scored.select(errors.mean()).row(0)
print(f"Squared error in predicting the next season's triples, over {len(scored):,} seasons:")
print(f"  raw count {raw:.2f}, shrunk {better:.2f}: {1 - better / raw:.0%} lower")
