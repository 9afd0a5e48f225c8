"""A table that lacks its zeros is refused, and one that has none by nature is not."""

import numpy as np
import polars as pl
import pytest

import polars_neb as neb

HAS_AN_EVENT = pl.col("y") > 0


def table(family, mean=0.7, n=1500):
    rng = np.random.default_rng(0)
    size = rng.integers(10, 60, n)
    rate = mean / 35 * rng.gamma(3, 1 / 3, n)
    y = rng.poisson(size * rate) if family == "poisson" else rng.binomial(size, rate.clip(0, 1))
    return pl.DataFrame({"y": y, "size": size, "u": np.arange(n) // 3, "x": rng.random(n)})


def panel(counts):
    unit, period = np.indices(counts.shape).reshape(2, -1)
    return pl.DataFrame({"u": unit, "t": period, "y": counts.ravel()})


@pytest.mark.parametrize("more", [{}, {"unit": "u"}, {"covariates": "x"}, {"by": "u"}], ids=list)
@pytest.mark.parametrize(("family", "size"), [("poisson", "exposure"), ("binomial", "trials")])
def test_every_door_refuses_a_table_without_its_zeros(family, size, more):
    options = {"family": family, size: "size"} | more
    frame = table(family)
    with_one_zero = pl.concat([frame.filter(HAS_AN_EVENT), frame.filter(y=0)[:1]])
    for door in (
        lambda rows: rows.select(neb.shrink("y", **options)),
        lambda rows: rows.select(neb.predict("y", **options)),
        lambda rows: neb.fit(rows.lazy(), "y", **options),
        lambda rows: neb.compare(rows, "y", {"only": {}}, **options),
    ):
        with pytest.raises(ValueError, match="zeros are missing"):
            door(with_one_zero)
    neb.fit(frame, "y", **options)
    neb.fit(table(family, mean=12), "y", **options)


def test_the_ways_out_that_the_error_names_work():
    frame = table("poisson").filter(HAS_AN_EVENT)
    with pytest.raises(ValueError, match=r"truncated_poisson.*subtract 1"):
        neb.fit(frame, "y")
    neb.fit(frame, "y", "truncated_poisson")
    neb.fit(frame, pl.col("y") - 1)
    neb.fit(frame, "y", prior=neb.Prior(1.0, 2.0))


def test_a_frequency_table_is_judged_by_its_weights():
    tally = table("poisson").group_by("y").len()
    neb.fit(tally, "y", weights="len")
    with pytest.raises(ValueError, match="zeros are missing"):
        neb.fit(tally.filter(HAS_AN_EVENT), "y", weights="len")


def test_a_log_of_packs_is_refused_although_it_has_no_ones():
    rng = np.random.default_rng(0)
    log = panel(rng.poisson(0.4, (150, 60)) * rng.integers(2, 6, (150, 60))).filter(HAS_AN_EVENT)
    with pytest.raises(ValueError, match="every="):
        neb.fit(log, "y", unit="u", time="t")


def test_a_nights_frame_needs_its_zeros_too():
    frame = panel(np.random.default_rng(0).poisson(0.5, (400, 6)))
    model = neb.fit(frame.filter(pl.col("t") < 5), "y", unit="u", time="t")
    with pytest.raises(ValueError, match="zeros are missing"):
        model.update(frame.filter(HAS_AN_EVENT, t=5))


@pytest.mark.parametrize("units", [1, 30])
def test_a_timetable_has_a_row_for_every_period_and_so_lacks_none(units):
    frame = panel(1 + np.random.default_rng(0).binomial(1, 0.3, (units, 300)))
    rates = neb.fit(frame, "y", unit="u", time="t").units["rate"]
    assert rates.mean() == pytest.approx(1.3, rel=0.1)


def test_flags_and_steady_ratings_are_not_taken_for_missing_zeros():
    rng = np.random.default_rng(0)
    neb.fit(pl.DataFrame({"y": rng.random(5000) < 0.4}), "y")
    stars = panel(rng.choice([2, 3, 4], (100, 100), p=[0.2, 0.7, 0.1]))
    neb.fit(stars, "y", "binomial", trials=4, unit="u")


def test_a_few_ones_with_no_two_are_no_sign_of_missing_zeros():
    """Chao's bound would be infinite, if twos could not be absent by chance."""
    frame = pl.DataFrame({"y": [1] * 8 + [6, 7, 9, 12, 14, 20] * 10})
    assert frame.select(neb.shrink("y"))["y"].is_finite().all()
