"""Flag the hitters whose true home run rate is above 5%, at a false discovery rate of 10%.

python examples/flag_rows.py [picture.png]   (the picture needs the `plot` extra)
"""

import sys
from pathlib import Path

import polars as pl

import polars_neb as neb

THRESHOLD, FALSE_DISCOVERY_RATE = 0.05, 0.1

batting = pl.read_csv(Path(__file__).parent / "data" / "batting.csv").filter(season=2019)
belief = neb.posterior(
    "home_runs", "binomial", trials="at_bats", covariates=["position", "weight"], above=THRESHOLD
)
# Down the ranking, the mean chance of being below is the expected share of false flags so far.
false_share = (1 - pl.col("above")).cum_sum() / pl.col("above").cum_count()
flagged = (
    batting.select("player", "home_runs", "at_bats", belief=belief)
    .unnest("belief")
    .sort("above", "player", descending=True, nulls_last=True)
    .filter(false_share <= FALSE_DISCOVERY_RATE)
)
print(f"{len(flagged)} of {len(batting)} players flagged")
print(flagged.with_columns(pl.col(pl.Float64).round(3)))

if sys.argv[1:]:
    from matplotlib import pyplot as plt

    top = flagged.sort("mean").tail(20)
    figure, axes = plt.subplots(figsize=(6, 5), layout="constrained")
    axes.hlines(top["player"], top["lower"], top["upper"], label="90% interval")
    axes.plot(top["mean"], top["player"], "o", label="estimate")
    axes.plot(top["home_runs"] / top["at_bats"], top["player"], "x", color="0.4", label="raw")
    axes.axvline(THRESHOLD, ls="--", color="0.4", label="threshold")
    axes.set_xlabel("home runs per at-bat, 2019")
    axes.legend()
    figure.savefig(sys.argv[1])
