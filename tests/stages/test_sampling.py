"""Samples have the stated probabilities, and a group's sample rests on its own rows alone."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_neb as neb
from polars_neb._stages.base import Membership, Rows, Times
from polars_neb._stages.sampling import some_units, systematic


def test_each_run_of_items_is_sampled_within_one_of_its_expected_number():
    rng = np.random.default_rng(0)
    probability = rng.random(3000) ** 3
    scope = np.sort(rng.integers(5, size=3000))
    is_taken = systematic(probability, scope=scope)
    for own in (scope == each for each in range(5)):
        assert np.abs(np.cumsum(is_taken[own] - probability[own])).max() < 0.501
        assert (is_taken[own] == systematic(probability[own])).all()


@pytest.mark.parametrize(
    "limit", ["_input.sampling._MOST_ROWS", "_stages.covariates.terms._MOST_ENTRIES"]
)
def test_a_regressions_sample_ignores_other_groups_ranges_and_levels(limit, monkeypatch):
    monkeypatch.setattr(f"polars_neb.{limit}", 500 if "ROWS" in limit else 8000)
    rng = np.random.default_rng(0)
    g = np.repeat([0, 1], 1500)
    x = rng.random(3000)
    kind = rng.integers(3, size=3000) * 2 + g
    size = rng.uniform(1, 3, 3000) * (1 + 9 * g)
    y = rng.poisson(size * np.exp(x + 0.1 * kind))
    frame = pl.DataFrame({"g": g, "x": x - 5 * g, "kind": kind.astype(str), "s": size, "y": y})
    asked = neb.shrink("y", exposure="s", covariates=["x", "kind"], by="g")
    assert_frame_equal(frame.select(asked).head(1500), frame.head(1500).select(asked), rel_tol=1e-6)


def test_the_units_sampled_over_time_ignore_other_groups_times():
    def sampled(last_time):
        rng = np.random.default_rng(0)
        unit, time = np.divmod(np.arange(4010), 10)
        group = unit // 400
        size = rng.uniform(1, 2, 4010)
        rows = Rows(
            2,
            group,
            rng.poisson(size),
            size,
            np.ones(4010),
            membership=Membership(unit, np.ones(401)),
            when=Times(time * np.where(group == 1, last_time, 1.0)),
        )
        return some_units(rows, False, 1000).size.tolist()

    assert sampled(1) == sampled(1e9)
