"""A code for "unknown" that recurs is refused, and counts that pile up by nature are not."""

import numpy as np
import polars as pl
import pytest

import polars_neb as neb
from polars_neb._pipeline import streaming

N = 6000
ROW = np.arange(N)


def rng():
    return np.random.default_rng(0)


def whales(sd=1.7, location=-1.0):
    return rng().poisson(rng().lognormal(location, sd, N))


def table(y):
    columns = {"u": ROW % 300, "g": ROW % 30, "t": ROW // 300, "x": rng().random(N)}
    return pl.DataFrame({"y": y, "size": rng().uniform(0.1, 4, N), **columns})


def coded(y, code=9999, share=0.01):
    return np.where(rng().permutation(N) < share * N, code, y)


def shrink(y, **options):
    return table(y).select(neb.shrink("y", **options))


def refused(code=9999):
    return pytest.raises(ValueError, match=f"'y' is exactly {code} in")


@pytest.mark.parametrize("share", [0.001, 0.1, 0.6])
@pytest.mark.parametrize("code", [999, 9999, 99_999, 65_535, 2**31 - 1])
def test_a_code_is_refused(code, share):
    for y in (rng().poisson(0.05, N), rng().poisson(60, N), whales()):
        with refused(code):
            shrink(coded(y, code, share))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"exposure": "size"},
        {"family": "binomial", "trials": 100_000},
        {"by": "g", "pool": True},
        {"covariates": "x"},
        {"unit": "u"},
        {"unit": "u", "time": "t"},
        {"unit": "u", "time": "t", "every": 5},
    ],
    ids=list,
)
def test_every_door_refuses_one(options):
    frame = table(coded(rng().poisson(1, N)))
    for door in (
        lambda: frame.select(neb.shrink("y", **options)),
        lambda: frame.select(neb.predict("y", **options)),
        lambda: neb.fit(frame.lazy(), "y", **options),
        lambda: neb.compare(frame, "y", {"only": options}),
    ):
        with refused():
            door()


def test_an_update_and_a_lift_refuse_one():
    y = rng().poisson(1, N)
    model = neb.fit(table(y), "y", unit="u")
    with refused():
        model.update(table(coded(y)))
    with refused():
        table(coded(y)).select(neb.lift("y", arm=pl.col("u") % 2, control=0))


def test_a_streams_batches_are_judged_together_and_once(monkeypatch):
    monkeypatch.setattr(streaming, "BATCH_ROWS", 1000)
    y = np.where(ROW % 1000 == 0, 9999, rng().poisson(1, N))
    with pytest.raises(ValueError, match="9999 in 6 rows"):
        neb.fit(table(y), "y", exposure="size")


def test_a_code_among_higher_real_counts_is_refused():
    with refused(999):
        shrink(coded(whales(1.5, 5), 999, 0.05))


def test_codes_do_not_hide_each_other():
    with refused():
        shrink(np.select([ROW < 50, ROW < 100, ROW < 150], [9997, 9998, 9999], whales()))


def test_a_frequency_table_is_judged_by_its_weights():
    with refused():
        neb.fit(table(coded(whales())).group_by("y").len(), "y", weights="len")


def test_the_ways_out_that_the_error_names_work():
    frame = table(coded(rng().poisson(2, N)))
    for other, mean in ((None, 2), (10_000, 102)):
        model = neb.fit(frame, pl.col("y").replace(9999, other))
        assert model.summary["prior_mean"].item() == pytest.approx(mean, rel=0.05)


HONEST = {
    "a few": coded(whales(), share=3 / N),
    "a real kind": coded(whales(), rng().poisson(9999, N), 0.1),
    "packs": coded(rng().poisson(1, N), 100, 0.05),
    "packs of nine": 9 * whales(1, 2),
    "a cap": whales(2, 4).clip(max=999),
    "a cap on most": whales(1, 8).clip(max=999),
    "a cap on all": np.full(N, 999),
    "a cap on half": whales(2.2, 7).clip(max=999),
    "a cap under a barcode": np.where(ROW == 0, 10**12, whales(2, 4).clip(max=999)),
    "copied rows": np.append(rng().poisson(2, N // 10 - 5), [999, 2000, 3000, 4000, 5000]).repeat(
        10
    ),
}


@pytest.mark.parametrize("name", HONEST)
def test_real_counts_are_let_pass(name):
    assert shrink(HONEST[name])["y"].mean() == pytest.approx(HONEST[name].mean(), rel=0.05)


def test_all_of_999_trials_is_real():
    y = coded(rng().binomial(999, 0.001, N), 999, 0.2)
    shrink(y, family="binomial", trials=999)
    neb.fit(table(y).with_columns(size=999), "y", "binomial", trials="size")
