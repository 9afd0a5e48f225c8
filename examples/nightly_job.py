"""A nightly job: scan partitioned Parquet, fit, save, then load and score the next day's rows."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import polars_neb as neb


def simulate_claims(folder: Path, days: range) -> None:
    rng = np.random.default_rng(days.start)
    for day in days:
        region, years = rng.integers(4, size=20_000), rng.uniform(0.1, 3, 20_000)
        claims = rng.poisson(years * rng.gamma(2, 0.1 * (1 + region)))
        (partition := folder / f"day={day}").mkdir(parents=True)
        rows = pl.DataFrame({"region": region, "years": years, "claims": claims})
        rows.write_parquet(partition / "part.parquet")


def tonight(history: Path, model_file: Path) -> None:
    rows = pl.scan_parquet(history, hive_partitioning=True)
    model = neb.fit(rows, "claims", exposure="years", by="region", on_invalid="null")
    print(model.summary)
    model.save(model_file)


def tomorrow(arrivals: Path, model_file: Path, output: Path) -> None:
    rows = pl.scan_parquet(arrivals, hive_partitioning=True)
    neb.load(model_file).transform(rows, name="claim_rate").sink_parquet(output)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        simulate_claims(root / "history", range(1, 8))
        tonight(root / "history", root / "rules.parquet")
        simulate_claims(root / "arrivals", range(8, 9))
        tomorrow(root / "arrivals", root / "rules.parquet", root / "scored.parquet")
        print(pl.read_parquet(root / "scored.parquet").head(5))
