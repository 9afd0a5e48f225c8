import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import polars_neb as neb
from tests.helpers import FAMILIES, LOSSES, METHODS, shrunk

# A fallback is an allowed outcome, and must have the same properties.
pytestmark = [
    pytest.mark.filterwarnings("ignore::polars_neb.FallbackWarning"),
    pytest.mark.usefixtures("any_counts"),
]
COUNTS = st.one_of(st.integers(0, 3), st.integers(0, 40), st.integers(0, 2**53))
MONOTONE = {"auto", "neb", "neb_paper", "mixture", "conjugate", "npmle", "bgr"}


def lowest(name):
    return int(name == "truncated_poisson")


@st.composite
def cases(draw, method):
    name = draw(st.sampled_from(METHODS[method]))
    options = FAMILIES[name] | {"method": method, "loss": draw(st.sampled_from(LOSSES))}
    options["target"] = draw(st.sampled_from(["mean", "natural"]))
    counts = COUNTS.map(lambda y: max(y, lowest(name)))
    if name == "binomial":
        options["trials"] = draw(st.sampled_from([1, 2, 9, 1000, 2**53]))
        counts = st.one_of(COUNTS.map(lambda y: y % options["trials"]), st.just(options["trials"]))
    cells = draw(
        st.dictionaries(counts, st.sampled_from([1, 1, 2, 7, 60]), min_size=1, max_size=10)
    )
    return np.array(sorted(cells)), np.array([cells[y] for y in sorted(cells)]), name, options


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=40)
@given(data=st.data())
def test_finite_in_range_and_monotone(method, data):
    y, units, name, options = data.draw(cases(method))
    frame = pl.DataFrame({"y": y, "n": units})
    model = neb.fit(frame, "y", weights="n", **options)
    unseen = np.unique(
        np.clip(np.r_[y, y - 1, y + 1, y // 2, 0, 50], lowest(name), options.get("trials", 2**53))
    )
    estimate = model.transform(pl.DataFrame({"y": unseen}))["y_shrunk"].to_numpy()
    assert np.isfinite(estimate).all()
    assert (estimate >= 0).all()
    chance = (options["target"] == "mean") == (name == "binomial")
    if (
        chance
        and name not in ("poisson", "series", "truncated_poisson")
        and (method != "robbins" or name == "binomial")
    ):
        assert (estimate <= 1).all()
    if method in MONOTONE:
        assert (np.diff(estimate) >= -1e-9 * estimate[1:]).all()
    if options["loss"] == "scaled" and lowest(name) == 0:
        assert estimate[0] == 0


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=15)
@given(data=st.data())
def test_order_chunks_neighbours_and_weights_do_not_matter(method, data):
    y, units, name, options = data.draw(cases(method))
    expected = shrunk(y, weights=units, **options)
    rng = np.random.default_rng(len(y))
    rows = pl.DataFrame({"y": np.repeat(y, units), "g": 0, "expected": np.repeat(expected, units)})
    others = pl.DataFrame(
        {"y": rng.choice(np.append(y, lowest(name)), 60), "g": rng.integers(1, 5, 60)}
    )
    frame = pl.concat([rows, others], how="diagonal_relaxed").sample(
        fraction=1, shuffle=True, seed=0
    )
    frame = pl.concat(list(frame.iter_slices(17)), rechunk=False)
    result = frame.with_columns(neb.shrink("y", by="g", **options)).filter(g=0)
    assert_allclose(result["y"], result["expected"], rtol=1e-9)


@pytest.mark.parametrize("method", ["auto", "conjugate", "npmle"])
@settings(max_examples=40)
@given(
    rows=st.lists(st.tuples(st.integers(0, 300), st.floats(1e-3, 1e3)), min_size=1, max_size=25),
    loss=st.sampled_from(LOSSES),
)
def test_exposure_units_only_rescale(method, rows, loss):
    y, years = map(np.array, zip(*rows, strict=True))
    per_year = shrunk(y, exposure=years, method=method, loss=loss)
    assert np.isfinite(per_year).all()
    per_day = shrunk(y, exposure=years * 365.25, method=method, loss=loss)
    assert_allclose(per_day * 365.25, per_year, rtol=1e-4, atol=1e-9)


def test_counts_fifteen_orders_apart_stay_in_order():
    estimate = shrunk(
        [0, 1, 2967199051735201], weights=[1, 2, 60], family="geometric", method="mixture"
    )
    assert estimate[0] < estimate[1] < 1e3
    assert estimate[2] == pytest.approx(2967199051735201, rel=0.05)


@pytest.mark.parametrize("method", ["auto", "npmle", "neb_paper", "conjugate"])
def test_odds_of_an_unbroken_run_stay_near_the_rest(method):
    units = [900, 1200, 1200, 950, 480, 130]
    odds = shrunk(
        range(6), weights=units, family="binomial", trials=5, target="natural", method=method
    )
    assert odds[4] <= odds[5] < 2 * odds[4]


def test_a_prior_mean_next_to_certainty_is_still_a_probability():
    trials = [0, 10**12, 2 * 10**12]
    assert shrunk(trials, family="binomial", trials=trials)[0] <= 1


@pytest.mark.parametrize("weight", [1e-200, 1e-6, 1e90])
def test_weights_of_any_scale_give_estimates_among_the_counts(weight):
    estimate = shrunk([1, 2, 5, 9], weights=np.full(4, weight))
    assert ((estimate > 0.9) & (estimate < 9.1)).all()


@pytest.mark.parametrize("method", ["auto", "conjugate", "npmle"])
def test_exposures_whose_ratio_underflows(method):
    estimate = shrunk([0, 0, 40, 60], exposure=[1e-300, 1e-5, 1e90, 1.5e90], method=method)
    assert_allclose(estimate * 1e90, 40, rtol=0.05)
    assert (shrunk([1, 5], exposure=[1e-300, 1e90], method=method) > 0).all()


@pytest.mark.parametrize("n", [30, 3000])
@pytest.mark.parametrize("name", FAMILIES)
def test_a_far_outlier_stays_near_raw_in_every_family(name, n):
    options, raw = FAMILIES[name], 1000
    if name == "binomial":
        options, raw = options | {"trials": 1000}, 1
    y = np.append(np.random.default_rng(0).geometric(0.3, n) - 1 + lowest(name), 1000)
    assert shrunk(y, **options)[-1] == pytest.approx(raw, rel=0.05)
