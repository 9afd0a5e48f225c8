"""Every question, under drawn sets of options, against the other questions and against the truth.

A new option is a line of `OPTIONS`, and a new question is a line of `QUESTIONS`.
"""

from itertools import product

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special

import polars_neb as neb
from tests.helpers import reloaded

FAMILIES = {"poisson": {"exposure": "size"}, "binomial": {"family": "binomial", "trials": "size"}}
OPTIONS = {
    "by": {"by": "region"},
    "pool": {"by": "shop", "pool": True},
    "covariates": {"covariates": ["x", "kind"]},
    "given mean": {"prior": neb.Prior(mean="usual")},
    "given prior": {"prior": neb.Prior(mean="usual", strength="strength")},
    "no unit": {"unit": None},
    "unit": {"unit": "unit"},
    "two keys": {"unit": ["shop", "item"]},
    "time": {"unit": "unit", "time": "day"},
    "every": {"unit": "unit", "time": "day", "every": 1},
}
UNITS, DAYS = 240, 5
SHOP_SD, UNIT_SD = 0.25, 0.35
# A drawn set has each option with this probability, unless it clashes with one drawn before.
INCLUDED = 0.8


def world(rng, family, options):
    """Rates follow the covariates only if the options are told of them."""
    unit, day = np.indices((UNITS, DAYS)).reshape(2, -1)
    x, kind = rng.normal(size=len(unit)), rng.integers(3, size=len(unit))
    is_told = "covariates" in options or "prior" in options
    usual = -2.5 + is_told * (0.3 * x + 0.4 * kind)
    own = rng.normal(0, SHOP_SD, UNITS)[unit // 10] + rng.normal(0, UNIT_SD, UNITS)[unit]
    if "unit" not in options:
        own = rng.permutation(own)
    variance = SHOP_SD**2 + UNIT_SD**2
    to_rate = np.exp if family == "poisson" else special.expit
    truth, size = to_rate(usual + own - variance / 2), rng.integers(10, 120, len(unit))
    y = rng.poisson(size * truth) if family == "poisson" else rng.binomial(size, truth)
    keys = {"unit": unit, "shop": unit // 10, "item": unit % 10, "region": unit // 10 % 2}
    prior = {"usual": to_rate(usual), "strength": 1 / (variance * to_rate(usual))}
    rows = {"day": day, "x": x, "kind": kind.astype(str), "size": size, "y": y, "truth": truth}
    return pl.DataFrame(keys | prior | rows)


def asked(function, **own):
    def ask(frame, options):
        lazy = frame.lazy().select(function("y", **options, **own).alias("estimate"))
        answer = lazy.collect(engine="streaming")
        return answer.unnest("estimate") if answer.dtypes[0] == pl.Struct else answer

    return ask


def of_a_model(read):
    return lambda frame, options: read(reloaded(neb.fit(frame, "y", **options)), frame, options)


def tomorrow(frame):
    return frame.filter(day=DAYS - 1).drop("y").with_columns(day=DAYS)


def keys_of(options):
    return list(dict.fromkeys(np.r_[np.ravel(options.get("by", [])), np.ravel(options["unit"])]))


def unit_lines(model, frame, options):
    lines = model.units.select(*keys_of(options), "rate", "lower", "upper")
    return frame.join(lines, on=keys_of(options), maintain_order="left")[lines.columns[-3:]]


def shop_totals(model, frame, options):
    totals = model.total(tomorrow(frame), by="shop")
    return frame.join(totals, on="shop", maintain_order="left")[totals.columns[-3:]]


def beats_the_raw_rate(answer, frame, options):
    raw = frame["y"] / frame["size"]
    loss, raw_loss = (((each - frame["truth"]) ** 2).mean() for each in (answer["estimate"], raw))
    assert loss < 0.85 * raw_loss
    model = reloaded(neb.fit(frame, "y", **options))
    assert_allclose(model.transform(frame)["y_shrunk"], answer["estimate"], rtol=1e-5)


def holds_the_rate(answer, frame, options):
    assert 0.83 < frame["truth"].is_between(answer["lower"], answer["upper"]).mean() < 0.985
    assert_allclose(answer["mean"], asked(neb.shrink)(frame, options)["estimate"], rtol=1e-9)
    assert (answer["above"].filter(answer["lower"] > frame["usual"]) > 0.94).all()
    assert (answer["above"].filter(answer["upper"] < frame["usual"]) < 0.06).all()


def finds_the_top(answer, frame, options):
    rate = pl.col("truth")
    if "unit" in options:
        rate = (rate.last() if "time" in options else rate.dot("size") / pl.sum("size")).over(
            "unit"
        )
    group = options.get("by", pl.lit(0))
    ranked = frame.with_columns(rate=rate).select(
        is_top=(pl.col("rate").rank(descending=True) <= 0.2 * pl.len()).over(group)
    )
    assert answer["top"].mean() == pytest.approx(0.2, rel=1e-6)
    for side in (answer["top"] > 0.5, answer["top"] <= 0.5):
        came = ranked["is_top"].filter(side).mean()
        assert came == pytest.approx(answer["top"].filter(side).mean(), abs=0.15)


def holds_the_count(answer, frame, options):
    assert 0.87 < frame["y"].is_between(answer["lower"], answer["upper"]).mean() < 0.985
    assert answer["expected"].sum() == pytest.approx(frame["y"].sum(), rel=0.05)


def sums_up_its_rows(answer, frame, options):
    estimate = asked(neb.shrink)(frame, options)["estimate"]
    mean = pl.col("estimate").dot("size") / pl.sum("size")
    own = pl.col("estimate").last() if "time" in options else mean
    of_rows = frame.with_columns(estimate).select(own.over("unit")).to_series()
    assert (answer["rate"] / of_rows - 1).abs().quantile(0.9) < 0.03


def is_the_sum_of_the_draws(answer, frame, options):
    model, ahead = neb.fit(frame, "y", **options), tomorrow(frame)
    totals = answer[:: 10 * DAYS]
    expected = model.predict(ahead)["y_predicted"].struct["expected"].to_numpy()
    assert_allclose(totals["expected"], expected.reshape(-1, 10).sum(axis=1), rtol=1e-6)
    draws = model.sample(ahead, 1000, seed=0)["y_draws"].to_numpy()
    ends = np.quantile(draws.reshape(-1, 10, 1000).sum(axis=1), [0.05, 0.95], axis=1)
    assert (totals["upper"] - totals["lower"]).sum() == pytest.approx(
        np.diff(ends.T).sum(), rel=0.1
    )


#: How each is asked, what must hold of its answer, and which options it takes.
QUESTIONS = {
    "shrink": (asked(neb.shrink), beats_the_raw_rate, lambda options: True),
    "posterior": (asked(neb.posterior, above="usual"), holds_the_rate, lambda options: True),
    "top": (asked(neb.posterior, top=0.2), finds_the_top, lambda options: True),
    "predict": (asked(neb.predict), holds_the_count, lambda options: True),
    "folds": (
        asked(neb.predict, folds=pl.col("day") % 2),
        holds_the_count,
        lambda options: "time" not in options,
    ),
    "units": (of_a_model(unit_lines), sums_up_its_rows, lambda options: "unit" in options),
    "total": (of_a_model(shop_totals), is_the_sum_of_the_draws, lambda options: True),
}


def merged(names):
    """None if two set the same argument, or if the package refuses them together."""
    options = {key: value for name in names for key, value in OPTIONS[name].items()}
    if len(options) < sum(len(OPTIONS[name]) for name in names):
        return None
    try:
        neb.shrink("y", **options)
    except ValueError:
        return None
    return {key: value for key, value in options.items() if value is not None}


def drawn_cases(seed=0, tries=100):
    """Enough that each question meets each option that it takes."""
    rng, met = np.random.default_rng(seed), set()
    for question, first in product(QUESTIONS, reversed(OPTIONS)):
        for _ in range(tries * ((question, first) not in met)):
            names = [first]
            for other in rng.permutation(list(OPTIONS)).tolist():
                names += [other] * bool(rng.random() < INCLUDED and merged([*names, other]))
            if QUESTIONS[question][2](merged(names)):
                met |= set(product([question], names))
                family = rng.choice(list(FAMILIES)).item()
                label = f"{question}: {', '.join([family, *names])}"
                yield pytest.param(question, family, names, rng.integers(2**32), id=label)
                break


@pytest.mark.parametrize(("question", "family", "names", "seed"), list(drawn_cases()))
def test_the_laws_hold(question, family, names, seed):
    rng, options = np.random.default_rng(seed), merged(names) | FAMILIES[family]
    frame = world(rng, family, options)
    ask, check, _ = QUESTIONS[question]
    answer = ask(frame, options)
    check(answer, frame, options)

    if question == "predict" and "time" not in options:
        return  # its default folds go by the rows' positions, and "folds" checks the laws

    if "by" in names:  # a group does not depend on its company
        is_first = frame["region"] == 0
        assert_close(ask(frame.filter(is_first), options), answer.filter(is_first))

    # A weight is a repeated row, wherever the copies stand.
    weight = rng.integers(1, 3, frame.height)
    copies = rng.permutation(np.repeat(np.arange(frame.height), weight))
    weighted = ask(frame.with_columns(w=weight), options | {"weights": "w"})
    assert_close(ask(frame[copies], options), weighted[copies])


def assert_close(found, expected):
    for name in expected.columns:
        is_count = expected[name].dtype.is_integer()  # a quantile of a count may round either way
        assert_allclose(found[name], expected[name], rtol=2e-3, atol=1 if is_count else 1e-3)
