"""How far one row can move the answers for other units, for every question under every option.

A new option joins one of `SETS`, and a new question is a line of `answers`.
"""

from functools import cache
from itertools import chain

import numpy as np
import polars as pl
import pytest
from scipy import special

import polars_neb as neb
from tests.test_agreement import FAMILIES, OPTIONS, merged

SETS = {
    "plain": ["no unit"],
    "by": ["by"],
    "pooled covariates": ["pool", "covariates"],
    "given mean": ["given mean"],
    "given prior of units": ["given prior", "unit"],
    "two keys": ["two keys"],
    "time": ["time"],
    "everything": ["pool", "covariates", "every"],
}
UNITS, DAYS = 160, 6
Y, SIZE = pl.col("y"), pl.col("size")
#: The family, and what becomes of the first row.
MISTAKES = {
    "a count of 9999": ("poisson", {"y": 9999}),
    "a barcode": ("poisson", {"y": 4_006_381_333_931}),
    "an exposure in seconds": ("poisson", {"size": SIZE * 86_400}),
    "an exposure in years": ("poisson", {"size": SIZE / 86_400 / 365, "y": Y + 4}),
    "trials in millions": ("binomial", {"size": SIZE * 10**6}),
    "a covariate of 9999": ("binomial", {"x": 9999.0}),
}

each_set = pytest.mark.parametrize("name", SETS)


def world(family, usual_link=-4.0):
    rng = np.random.default_rng(0)
    unit, day = np.indices((UNITS, DAYS)).reshape(2, -1)
    x, kind = rng.normal(size=len(unit)), rng.integers(3, size=len(unit))
    link = usual_link + 0.2 * x + 0.2 * kind
    to_rate = np.exp if family == "poisson" else special.expit
    rate = to_rate(link + rng.normal(0, 0.3, UNITS)[unit // 10] + rng.normal(0, 0.5, UNITS)[unit])
    size = rng.integers(10, 120, len(unit))
    y = rng.poisson(size * rate) if family == "poisson" else rng.binomial(size, rate)
    keys = {"unit": unit, "shop": unit // 10, "item": unit % 10, "region": unit // 10 % 2}
    prior = {"usual": to_rate(link), "strength": 3 / to_rate(link)}
    rows = {"day": day, "x": x, "kind": kind.astype(str), "size": size, "y": y}
    return pl.DataFrame(keys | prior | rows)


def with_first_row(frame, changes):
    is_first = pl.int_range(pl.len()) == 0
    return frame.with_columns(
        pl.when(is_first).then(new).otherwise(name).alias(name) for name, new in changes.items()
    )


def answers(frame, options):
    """Every question's numbers, for the units but the first."""
    model = neb.fit(frame, "y", **options)
    others = frame.with_columns(
        shrunk=neb.shrink("y", **options),
        belief=neb.posterior("y", top=0.2, **options),
        predicted=neb.predict("y", **options),
    ).filter(pl.col("unit") > 0)
    ahead = others.filter(day=0).drop("y").with_columns(day=DAYS)
    newcomers = ahead.with_columns(pl.col("unit", "item") + UNITS)
    strangers = newcomers.with_columns(pl.col("shop", "region") + UNITS)
    found = {
        "shrink": others["shrunk"],
        "posterior": others["belief"].struct["upper"],
        "top": others["belief"].struct["top"],
        "predict": others["predicted"].struct["expected"],
        "a model's predict": model.predict(ahead)["y_predicted"].struct["expected"],
        "new units": model.predict(newcomers)["y_predicted"].struct["expected"],
        "new groups": model.predict(strangers)["y_predicted"].struct["expected"],
        "total": model.total(ahead, by="shop")["upper"],
        "sample": model.sample(newcomers, 200, seed=0)["y_draws"].explode().mean(),
    }
    if "unit" in options:
        found["units"] = model.units["rate"][1:]
    return {question: np.array(answer, dtype=float) for question, answer in found.items()}


@cache
def clean_answers(name, family):
    return answers(world(family), merged(SETS[name]) | FAMILIES[family])


def before_and_after(name, family, changes):
    after = answers(with_first_row(world(family), changes), merged(SETS[name]) | FAMILIES[family])
    return {each: (clean_answers(name, family)[each], after[each]) for each in after}


def test_every_option_is_tried():
    assert set(chain(*SETS.values())) == set(OPTIONS)


@each_set
@pytest.mark.parametrize("mistake", MISTAKES)
def test_one_mistyped_cell_hardly_moves_other_units(name, mistake):
    moved = {
        question: np.abs(after - before).sum() / before.sum()
        for question, (before, after) in before_and_after(name, *MISTAKES[mistake]).items()
    }
    assert max(moved.values()) < 0.08, moved


@each_set
def test_one_more_event_is_no_news_about_any_other_unit(name):
    found = before_and_after(name, "poisson", {"y": Y + 1})
    del found["top"]  # a probability near 0 may change by any factor
    moved = {each: np.abs(np.log(after / before)).max() for each, (before, after) in found.items()}
    assert max(moved.values()) < 0.15, moved


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("days", [1, DAYS])
@pytest.mark.parametrize("name", ["no unit", "unit", "time"])
def test_groups_with_no_event_have_one_mean_in_every_question(name, days, family):
    """Each unit is a group, and most have no event."""
    options = merged([name]) | FAMILIES[family] | {"by": "unit"}
    frame = world(family, usual_link=-7.5).filter(pl.col("day") < days, pl.col("unit") < 80)
    ahead = frame.drop("y").with_columns(pl.col("day") + days)
    model = neb.fit(frame, "y", **options)
    rows = model.transform(frame).hstack(model.predict(ahead)["y_predicted"].struct.unnest())
    empty = rows.filter(Y.sum().over("unit") == 0)
    assert empty.height > frame.height / 2
    assert (empty["rate"] - empty["y_shrunk"]).abs().max() < 1e-6

    expected, lower, upper = model.total(ahead).row(0)
    assert expected == pytest.approx(rows["expected"].sum())
    assert expected == pytest.approx(frame["y"].sum(), rel=0.25)
    assert lower <= expected <= upper
    # An event may yet come in each, but no more than half of one is granted.
    assert model.total(ahead, by="unit")["upper"].min() >= 1
    drawn = model.sample(ahead, 300, seed=0)["y_draws"].explode().sum() / 300
    assert expected < drawn < 1.1 * (expected + empty["unit"].n_unique() / 2)


def test_one_more_event_hardly_moves_the_upper_ends_of_many_groups():
    """A second component overlaps the first here, so the data hardly say where it lies."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(500), 300)
    size = rng.lognormal(0, 0.7, len(group))
    y = rng.poisson(size * rng.gamma(2, 0.5, len(group)))
    frame = pl.DataFrame({"g": group, "size": size, "y": y})
    is_first = np.diff(group, prepend=-1) > 0
    upper = neb.posterior("y", exposure="size", by="g").struct.field("upper")
    before, after = (
        frame.with_columns(y=each).select(upper)["upper"] for each in (y, y + is_first)
    )
    factors = np.exp((after / before).log().abs().to_numpy().reshape(500, -1)[:, 1:].max(axis=1))
    assert factors.max() < 1.4
