"""A shop's nightly job on a raw log of orders: flag odd counts, update the model, order stock.

python examples/nightly_job.py [folder]   (the orders are simulated into it)

Each night's file runs past midnight, and some orders come up to three days late. The shops are
shut on holidays, and promotions come from a calendar.

So the saved model is a settled one, which stops before the days that may still get rows. Each night
it moves on by a day, and a copy takes in the recent days as they stand.

The job can be killed at any point and run again. A night reads only the files that had come by
then. Every file appears whole or not at all, and the night's model is written last.
"""

import sys
import tempfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

import polars_neb as neb

KEYS = ["store", "item"]
order_day = pl.col("ordered_at").dt.date()
ONE_DAY = timedelta(1)
FIRST_DAY, DAYS_FITTED, NIGHTS = date(2026, 3, 2), 63, 3
HOLIDAYS = [date(2026, 4, 3), date(2026, 4, 6), date(2026, 5, 4), date(2026, 5, 14)]
LATEST = timedelta(3)
DAYS_OF_STOCK = 14
# About one false alarm in this many pairs of store and item.
ALARM = 1 / 5000

OPTIONS = {
    "unit": KEYS,
    "time": "ordered_at",
    "every": "1d",
    # As an expression of the time, a holiday is known for the days to come as well.
    "covariates": [order_day.is_in(HOLIDAYS).alias("holiday"), "promoted"],
}


def write_whole(frame: pl.DataFrame, path: Path) -> None:
    path.parent.mkdir(exist_ok=True, parents=True)
    frame.write_parquet(unfinished := path.with_suffix(".unfinished"))
    unfinished.replace(path)


def simulate(folder: Path) -> None:
    """Each item's calendar of promotions, and a file of orders a night. One item has a run."""
    rng = np.random.default_rng(0)
    store, item, day = np.indices((4, 30, DAYS_FITTED + NIGHTS + DAYS_OF_STOCK)).reshape(3, -1)
    days = pl.DataFrame({"store": store, "item": item, "promoted": rng.random(len(day)) < 0.05})
    midnight = pl.lit(FIRST_DAY).cast(pl.Datetime) + pl.duration(days=pl.Series(day))
    days = days.with_columns(ordered_at=midnight)
    write_whole(days, folder / "promotions.parquet")

    usual = rng.lognormal(0, 0.3, 4)[store] * rng.lognormal(0, 1, 30)[item]
    factor = (
        (1 + 2 * pl.col("promoted"))
        * (1 + 0.6 * (order_day.dt.weekday() > 5))
        * ~order_day.is_in(HOLIDAYS)
    )
    sold = rng.poisson(usual * days.select(factor).to_series().to_numpy())
    sold += 40 * ((store == 0) & (item == 7) & (day == DAYS_FITTED + 1))
    orders = days[np.repeat(np.arange(len(sold)), sold)].drop("promoted")
    minutes = pl.Series(rng.integers(24 * 60, size=orders.height))
    orders = orders.with_columns(pl.col("ordered_at") + pl.duration(minutes=minutes), quantity=1)

    delay = pl.Series(rng.choice(LATEST.days + 1, orders.height, p=[0.97, 0.01, 0.01, 0.01]))
    sent = pl.col("ordered_at") + pl.duration(days=delay, minutes=-20)  # files are cut at 00:20
    for (night,), rows in orders.group_by(sent.dt.date()):
        write_whole(rows, folder / "orders" / f"{night}.parquet")


def with_promotions(folder: Path, rows: pl.DataFrame) -> pl.DataFrame:
    calendar = pl.read_parquet(folder / "promotions.parquet").select(
        *KEYS, "promoted", day=order_day
    )
    rows = rows.with_columns(day=order_day).join(
        calendar, [*KEYS, "day"], "left", maintain_order="left"
    )
    return rows.drop("day")


def read_log(folder: Path, first: date, night: date) -> pl.DataFrame:
    """The orders from the day `first` on that had come by this night.

    Every item and day is added with a count of 0, so that `promoted` is known even if nothing sold.
    """
    files = (folder / "orders").glob("*.parquet")
    files = sorted(file for file in files if str(first - ONE_DAY) <= file.stem <= str(night))
    orders = with_promotions(folder, pl.read_parquet(files))
    promotions = pl.read_parquet(folder / "promotions.parquet").filter(order_day <= night)
    log = pl.concat([orders, promotions.with_columns(quantity=0)], how="diagonal")
    return log.filter(order_day >= first)


def model_path(folder: Path, night: date) -> Path:
    return folder / "models" / f"{night}.parquet"


def fit_once(folder: Path, night: date) -> None:
    unsettled = night - LATEST + ONE_DAY
    history = read_log(folder, FIRST_DAY, night).filter(order_day < unsettled)
    tried = neb.backtest(history, "quantity", horizon=7, origins=2, **OPTIONS)
    write_whole(tried, folder / "backtest.parquet")
    model_path(folder, night).parent.mkdir(exist_ok=True)
    neb.fit(history, "quantity", **OPTIONS, until=unsettled).save(model_path(folder, night))


def one_night(folder: Path, night: date) -> None:
    oldest = night - LATEST
    log = read_log(folder, oldest, night)
    settled = neb.load(model_path(folder, night - ONE_DAY))
    # `until` says that the log is whole up to then, so a quiet day does not wait.
    settled = settled.update(log.filter(order_day == oldest), until=oldest + ONE_DAY)
    model = settled.update(log.filter(order_day > oldest), until=night)

    # Today's rows wait in the model, so today is judged before it is seen.
    sold = log.filter(order_day == night).group_by(KEYS).agg(pl.sum("quantity"))
    today = with_promotions(folder, model.future(1)).join(sold, KEYS, "left").fill_null(0)
    checked = model.predict(today).unnest("quantity_predicted")
    odd = checked.filter(pl.min_horizontal("at_least", "at_most") < ALARM)
    write_whole(odd.sort(KEYS), folder / "alarms" / f"{night}.parquet")

    model = model.update(log.clear(), until=night + ONE_DAY)  # orders after midnight still wait
    demand = model.total(with_promotions(folder, model.future(DAYS_OF_STOCK)), by=KEYS)
    write_whole(
        demand.select(*KEYS, "expected", order="upper"), folder / "stock" / f"{night}.parquet"
    )
    settled.save(model_path(folder, night))


def main(folder: Path) -> None:
    simulate(folder)
    nights = [FIRST_DAY + timedelta(DAYS_FITTED - 1 + number) for number in range(NIGHTS + 1)]
    for night in nights:
        if not model_path(folder, night).exists():
            (fit_once if night == nights[0] else one_night)(folder, night)
    errors = (pl.col("expected", "average") - pl.col("quantity")).pow(2).mean()
    ours, plain = pl.read_parquet(folder / "backtest.parquet").select(errors).row(0)
    print(f"Squared error in a backtest: {ours:.2f}, and {plain:.2f} for a four-week average")
    alarms = pl.read_parquet(folder / "alarms" / "*.parquet")
    print(alarms.select(*KEYS, "ordered_at", "quantity", pl.col("expected").round(1)))
    print(pl.read_parquet(folder / "stock" / f"{nights[-1]}.parquet").head(5))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch))
