"""`predict` as an encoding of the batter, beside scikit-learn's TargetEncoder, on real at-bats.

python benchmarks/encoding.py   (needs scikit-learn)
"""

from pathlib import Path

import polars as pl
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import StratifiedKFold
from sklearn.preprocessing import TargetEncoder

import polars_neb as neb

BATTING = Path(__file__).parent.parent / "examples" / "data" / "batting.csv"
LAST_SEASON = 2019


def at_bats(outcome):
    """A row for each, in random order, with y = 1 for the outcome."""
    rows = pl.read_csv(BATTING).with_columns(turn=pl.int_ranges("at_bats"))
    rows = rows.explode("turn", empty_as_null=False)
    rows = rows.with_columns(y=(pl.col("turn") < pl.col(outcome)).cast(pl.Int8))
    return rows.sample(fraction=1, shuffle=True, seed=0)


def target_encoder(train, test):
    encoder = TargetEncoder(cv=StratifiedKFold(5))
    players = [each.select("player").to_numpy() for each in (train, test)]
    return encoder.fit_transform(players[0], train["y"])[:, 0], encoder.transform(players[1])[:, 0]


def predictions(**more):
    options = {"family": "binomial", "trials": 1, "unit": "player", **more}

    def encode(train, test):
        fitted = train.select(neb.predict("y", **options))["y"]
        new = neb.fit(train, "y", **options).predict(test.drop("y"))["y_predicted"]
        return fitted.struct["rate"].to_numpy(), new.struct["rate"].to_numpy()

    return encode


ENCODERS = {
    "`TargetEncoder`": target_encoder,
    "`unit` and `time`": predictions(time="season"),
    "`unit`, in five folds": predictions(),
}


def gains(train, test, encode):
    """The share of squared error saved in the last season: by the encoding, and by trees on it.

    The log loss would punish TargetEncoder for the chances of exactly 0 that it gives.
    """
    codes = encode(train, test)
    features = [
        rows.select("age", "weight", code=code).to_numpy()
        for rows, code in zip((train, test), codes, strict=True)
    ]
    trees = HistGradientBoostingClassifier(random_state=0).fit(features[0], train["y"])
    y, chances = test["y"].to_numpy(), (codes[1], trees.predict_proba(features[1])[:, 1])
    blind = ((y - train["y"].mean()) ** 2).mean()
    return [1 - ((y - each) ** 2).mean() / blind for each in chances]


def main():
    print("| Outcome | Encoding | Used alone | In boosted trees |\n" + "| --- " * 4 + "|")
    for outcome in ("home_runs", "hits", "triples"):
        rows = at_bats(outcome)
        train, test = rows.filter(pl.col("season") < LAST_SEASON), rows.filter(season=LAST_SEASON)
        for name, encode in ENCODERS.items():
            cells = " | ".join(f"{gain:.2%}" for gain in gains(train, test, encode))
            print(f"| {outcome.replace('_', ' ')} | {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
