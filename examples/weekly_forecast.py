"""Forecast simulated shops that have a week, a spike, a break and a trend. No option names them.

python examples/weekly_forecast.py [picture.png]   (the picture needs the `plot` extra)
"""

import sys
from datetime import date

import numpy as np
import polars as pl

import polars_neb as neb

rng = np.random.default_rng(0)
names = ["Busy at weekends", "One big order", "Moved to the high street", "Growing"]
names += [f"Shop {number}" for number in range(40)]
shop, day = np.indices((len(names), 84)).reshape(2, -1)

usual = np.where(shop < 4, 40, rng.uniform(3, 15, len(names))[shop])
weekend = np.where(shop == 0, 2, rng.uniform(0.9, 1.5, len(names))[shop]) ** (day % 7 >= 5)
trend = np.exp(np.where(shop == 3, 0.012, rng.normal(0, 0.004, len(names))[shop]) * (day - 42))
spike = np.where((shop == 1) & (day == 72), 4, 1)
move = np.where((shop == 2) & (day >= 60), 2, 1)
sales = pl.DataFrame(
    {
        "shop": np.array(names)[shop],
        "day": np.datetime64(date(2026, 1, 5)) + day,
        "sold": rng.poisson(usual * weekend * trend * spike * move),
    }
)

model = neb.fit(sales, "sold", unit="shop", time="day")
print("Seasons found:", *model.summary["seasons"][0])
print(model.total(model.future(7), by="shop").top_k(4, by="expected"))

tried = neb.backtest(sales, "sold", horizon=7, origins=3, unit="shop", time="day")
ours, plain = tried.select((pl.col("expected", "average") - pl.col("sold")).abs().mean()).row(0)
print(f"Mean error in a backtest: {ours:.2f}, and {plain:.2f} for a four-week average")

if sys.argv[1:]:
    model.plot(max_groups=4).savefig(sys.argv[1])
