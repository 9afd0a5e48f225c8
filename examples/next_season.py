"""Which options best predict next season's batting average, and what the covariates taught."""

from pathlib import Path

import polars as pl

import polars_neb as neb

batting = pl.read_csv(Path(__file__).parent / "data" / "batting.csv")
following = batting.select(
    "player", season=pl.col("season") - 1, next_hits="hits", next_at_bats="at_bats"
)
seasons = batting.join(following, on=["player", "season"], how="left")

average = {"family": "binomial", "trials": "at_bats"}
squads, known = ["season", "team", "position"], ["position", "age", "weight"]
candidates = {
    "no groups": {},
    "separate groups": {"by": squads},
    "pooled groups": {"by": squads, "pool": True},
    "covariates": {"covariates": known},
}
scores = neb.compare(seasons, "hits", candidates, later=("next_hits", "next_at_bats"), **average)
print(scores.with_columns(pl.col(pl.Float64).round(2)))

effects = neb.fit(batting, "hits", covariates=known, **average).effects
print("What a position adds to the log odds of a hit:")
print(effects.filter(covariate="position").sort("effect").with_columns(pl.col("effect").round(2)))
