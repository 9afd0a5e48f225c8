"""What is a gross error and what is not. tests/test_influence.py has what one may not move."""

import numpy as np
import polars as pl
import pytest

import polars_neb as neb
from polars_neb._families.poisson import Poisson
from polars_neb._stages.base import Rows
from polars_neb._stages.gross_errors import gross_errors


def new_rate(frame, row, **options):
    model = neb.fit(frame, "y", **options)
    return model.predict(pl.DataFrame(row))["y_predicted"][0]["rate"]


@pytest.mark.parametrize("errors", [[9999], [999, 10**12], [9000] * 8])
def test_mistyped_counts_leave_a_tariff_alone(errors):
    rng = np.random.default_rng(0)
    years = rng.uniform(1 / 365, 1, 20_000)
    y = rng.poisson(0.15 * years * rng.gamma(2, 0.5, len(years)))
    y[: len(errors)] = errors
    frame = pl.DataFrame({"y": y, "years": years})
    assert new_rate(frame, {"years": 1.0}, exposure="years") == pytest.approx(0.15, rel=0.06)


def test_a_mistyped_count_keeps_its_line_in_the_rules():
    y = np.append(np.random.default_rng(0).poisson(2, 300), 99_999)
    model = neb.fit(pl.DataFrame({"y": y}), "y")
    assert model.rules.row(-1) == (99_999, 99_999)
    assert model.summary["units"].item() == 301
    assert model.summary["prior_mean"].item() == pytest.approx(y[:-1].mean(), rel=0.01)


def test_failures_are_judged_as_events_are():
    failures = np.append(np.random.default_rng(0).poisson(3, 300), 10**6)
    frame = pl.DataFrame({"y": 10**6 - failures})
    rate = new_rate(frame, {"any": 0}, family="binomial", trials=10**6)
    assert (1 - rate) * 10**6 == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("factor", [25, 100])
@pytest.mark.parametrize("options", [{}, {"unit": "shop"}, {"unit": "shop", "time": "day"}])
@pytest.mark.parametrize("kind", ["flag", "number"])
def test_a_few_days_that_a_covariate_marks_are_real(factor, options, kind):
    rng = np.random.default_rng(0)
    day = np.arange(400)
    is_marked = np.isin(day, [40, 170, 310, 399])
    mark = is_marked if kind == "flag" else is_marked * rng.uniform(0.9, 1, len(day))
    y = rng.poisson(np.where(is_marked, 8 * factor, 8))
    frame = pl.DataFrame({"shop": 0, "day": day, "mark": mark, "y": y})
    rate = new_rate(frame[:-1], frame[-1], covariates="mark", **options)
    assert rate == pytest.approx(8 * factor, rel=0.25)


def test_a_count_is_judged_by_its_own_unit_too():
    """Among units of very different rates, 9999 is no odd count for the table."""
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(300), 8)
    y = rng.poisson(np.geomspace(1, 10_000, 300)[unit])
    y[0] = 9999
    model = neb.fit(pl.DataFrame({"unit": unit, "y": y}), "y", unit="unit")
    assert model.summary["burstiness"].item() < 0.1


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, shape: rng.lognormal(0, 2, shape),
        lambda rng, shape: rng.pareto(1.2, shape),
        lambda rng, shape: np.where(rng.random(shape) < 0.01, 5000, 1),
    ],
    ids=["lognormal", "power law", "two kinds"],
)
def test_heavy_tails_seldom_hold_one(draw):
    """A power law's highest value lies beyond the gap in about 1 / √units of the groups."""
    rng = np.random.default_rng(0)
    groups, units = 300, 1000
    count = rng.poisson(draw(rng, groups * units))
    group, ones = np.repeat(np.arange(groups), units), np.ones(len(count))
    is_gross = gross_errors(Poisson(), Rows(groups, group, count, ones, ones), pool=False)
    assert len(set(group[is_gross])) < 2 * groups / np.sqrt(units)


@pytest.mark.parametrize(("others", "rate"), [(0, 5), (1, 400), (1, 10**5)])
def test_a_lone_large_unit_keeps_its_rate_over_time(others, rate):
    unit, day = np.indices((300, 12)).reshape(2, -1)
    y = np.random.default_rng(0).poisson(np.where(unit == 0, rate, others))
    frame = pl.DataFrame({"unit": unit, "day": day, "y": y})
    estimate = frame.select(neb.shrink("y", unit="unit", time="day"))["y"][11]
    assert estimate == pytest.approx(y[:12].mean(), rel=0.05)


@pytest.mark.parametrize("options", [{}, {"by": "region", "pool": True}, {"time": "day"}])
@pytest.mark.parametrize("rate", [3000, 10**6])
def test_a_lone_large_unit_with_good_and_bad_days_keeps_its_rate(options, rate):
    rng = np.random.default_rng(0)
    unit, day = np.indices((300, 12)).reshape(2, -1)
    y = rng.poisson(np.where(unit == 0, rate, 2) * rng.gamma(3, 1 / 3, len(unit)))
    frame = pl.DataFrame({"unit": unit, "region": unit % 30, "day": day, "y": y})
    estimate = frame.select(neb.shrink("y", unit="unit", **options))["y"][11]
    assert estimate == pytest.approx(y[:12].mean(), rel=0.2)


def test_a_far_count_in_a_small_size_keeps_its_own_rate():
    rng = np.random.default_rng(0)
    size = np.append(np.full(500, 1000.0), 1.0)
    y = np.append(rng.poisson(5, 500), 40)
    found = pl.DataFrame({"y": y, "s": size}).select(neb.shrink("y", exposure="s"))["y"]
    assert found[-1] == pytest.approx(40, rel=0.1)
