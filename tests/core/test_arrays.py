import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from polars_neb._core import arrays, inclusion

RNG = np.random.default_rng(0)


@pytest.mark.kernel
def test_exp_and_log_are_the_c_librarys():
    for x in [0.0, *RNG.uniform(-700, 700, 200), *RNG.normal(0, 1e-3, 50)]:
        assert arrays.exp(x) == pytest.approx(math.exp(x), rel=1e-15, abs=0)
        assert arrays.expm1(x) == pytest.approx(math.expm1(x), rel=2e-15, abs=0)
        assert arrays.log(math.exp(x), math.expm1(x)) == pytest.approx(x, rel=1e-15, abs=0)


@pytest.mark.kernel
@pytest.mark.parametrize("length", [0, 3, 101])
def test_sums_of_products(length):
    a, b, c = RNG.random((3, length))
    assert arrays.inner(a, b) == pytest.approx(math.fsum(a * b))
    assert arrays.weighted_inner(a, b, c) == pytest.approx(math.fsum(a * b * c))


def test_a_blocks_bayes_factor_is_a_ratio_of_two_normal_densities():
    columns = RNG.normal(size=(40, 3))
    y = columns @ [0.5, 0, -0.2] + RNG.normal(size=40)
    evidence = inclusion.BlockEvidence(columns.T @ columns, y @ columns, np.array(0.0))
    variances = np.array([0.01, 0.3])
    covariances = [np.eye(40) + each * columns @ columns.T for each in variances]
    exact = [stats.multivariate_normal(cov=each).logpdf(y) for each in covariances]
    assert_allclose(evidence.log_bayes_factors(variances), exact - stats.norm.logpdf(y).sum())
