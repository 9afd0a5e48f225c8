"""The time model is a smooth function of its data: terms enter by degrees, and searches climb."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import polars_neb as neb
from polars_neb._stages.time.mle import bounded_newton_step

UNIT, STEP = np.indices((30, 43))
RNG = np.random.default_rng(0)
LEVEL = RNG.lognormal(1, 0.5, (30, 1))
NOISE = RNG.poisson(LEVEL + 0 * STEP)
SIGNALS = {
    "drift": RNG.normal(0, 0.04, STEP.shape).cumsum(axis=1),
    "common component": 0.35 * np.sin(STEP / 3.8),
    "season": 0.7 * (STEP % 7 == UNIT % 7),
}


@pytest.mark.parametrize("signal", SIGNALS)
def test_a_term_that_grows_in_the_data_grows_in_the_forecasts(signal):
    """The signal is in the exposures, which can change by far less than an event."""
    frame = pl.DataFrame({"u": UNIT.ravel(), "t": STEP.ravel(), "y": NOISE.ravel()})

    def links(strength):
        rows = frame.with_columns(n=np.exp(-strength * SIGNALS[signal]).ravel())
        model = neb.fit(rows.filter(pl.col("t") < 42), "y", exposure="n", unit="u", time="t")
        return np.log(model.predict(rows.filter(t=42))["y_predicted"].struct["rate"].to_numpy())

    # Halve the stretch that holds the most change, so that only a jump would be left.
    ends = [0.0, 1.0]
    found = list(map(links, ends))
    for _ in range(8):
        middle = links(np.mean(ends))
        nearer = int(np.abs(middle - found[1]).max() < np.abs(middle - found[0]).max())
        ends[nearer], found[nearer] = np.mean(ends), middle
    assert np.abs(found[1] - found[0]).max() < 0.04


def test_a_bounded_step_is_the_top_of_its_quadratic():
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(20, 6, 9)) + rng.normal(size=(20, 1, 9))
    curvature = roots @ roots.swapaxes(1, 2)
    gradient = rng.normal(0, 10, (20, 6))
    low, high = -rng.uniform(0, 1.5, (20, 6)), rng.choice([0, 1.5], (20, 6))
    steps = bounded_newton_step(gradient, curvature, low, high)
    for step, matrix, vector, *bounds in zip(steps, curvature, gradient, low, high, strict=True):
        root = np.linalg.cholesky(matrix)
        best = optimize.lsq_linear(root.T, np.linalg.solve(root, vector), bounds, "bvls")
        assert_allclose(step, best.x, atol=1e-8)
