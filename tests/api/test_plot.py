import io

import numpy as np
import polars as pl
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import polars_neb as neb
from tests.helpers import BORROWING, shops, stores


def panels(model, **options):
    figure = model.plot(**options)
    figure.savefig(io.BytesIO())
    plt.close(figure)
    return [axes for axes in figure.axes if axes.get_title()]


def test_a_panel_shows_its_groups_rule_and_the_diagonal():
    model = neb.fit(stores(groups=2), "y", by="g")
    rule, diagonal = panels(model)[1].lines
    assert_allclose(rule.get_xydata(), model.rules.filter(g=1).drop("g"))
    assert_allclose(diagonal.get_xdata(), diagonal.get_ydata())


def test_many_groups_get_an_overview_and_the_largest():
    titles = [x.get_title() for x in panels(neb.fit(stores(2000, 5), "y", by="g"), max_groups=3)]
    assert len(titles) == 4
    assert "of 2,000 groups" in titles[0]


@pytest.mark.parametrize("y", [[None], [0], [0, 0, 10**15], [3, 4]])
@pytest.mark.parametrize("options", [{}, {"exposure": "s", "by": "g"}])
def test_odd_groups_can_be_drawn(y, options):
    frame = pl.DataFrame({"y": y, "s": range(1, len(y) + 1), "g": "$a^{$"})
    assert len(panels(neb.fit(frame, "y", **options))) == 1


@pytest.mark.parametrize("name", ["pool", "unit", "pool and unit"])
def test_a_borrowing_model_shows_estimates_between_the_raw_values(name):
    rule = panels(neb.fit(shops(), "y", exposure="days", **BORROWING[name]))[-1].lines[0]
    assert np.std(rule.get_ydata()) < np.std(rule.get_xdata())


@pytest.mark.parametrize("name", ["covariates", "pool and covariates", "all"])
def test_covariates_are_drawn_as_their_effects(name):
    model = neb.fit(shops(), "y", exposure="days", **BORROWING[name])
    age, kind = panels(model)
    assert (age.get_title(), kind.get_title()) == ("age", "kind")
    assert_allclose(age.lines[0].get_ydata(), model.effects.filter(covariate="age")["effect"])


def test_groups_fitted_alone_get_a_curve_each():
    frame = shops().with_columns(region=pl.col("g") % 2)
    (age,) = panels(neb.fit(frame, "y", by="region", covariates="age"))
    assert [text.get_text() for text in age.get_legend().get_texts()] == ["region=0", "region=1"]


@pytest.mark.parametrize("pattern", ["a long shared prefix {}", "a long prefix {} and long suffix"])
def test_levels_with_like_names_keep_a_tick_each(pattern):
    frame = shops().with_columns(kind=pl.format(pattern, "kind"))
    (kind,) = panels(neb.fit(frame, "y", covariates="kind"))
    assert len({label.get_text() for label in kind.get_xticklabels()}) == 3
    assert kind.lines[0].get_xdata().tolist() == [0, 1, 2]
