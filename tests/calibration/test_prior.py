import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrop_plugin.calibration.prior import Prior

UNEVEN = np.cumsum(np.random.default_rng(0).uniform(5, 15, 300))


def matern(times, rms, scale):
    apart = abs(times[:, None] - times) / scale
    return rms**2 * (1 + apart) * np.exp(-apart)


def dense(prior):
    return prior.stiffness(np.eye(prior.bands.shape[1]))


def test_it_is_a_matern_process_at_uneven_times():
    covariance = np.linalg.inv(dense(Prior.of(UNEVEN, 0.3, 150.0)))
    inner = np.s_[60:-60, 60:-60]
    assert_allclose(covariance[inner], matern(UNEVEN, 0.3, 150.0)[inner], atol=0.002)
    assert (abs(np.sqrt(np.diag(covariance)) / 0.3 - 1) < 0.3).all()


def test_nights_are_independent_and_keep_their_variance():
    times = np.r_[UNEVEN[:50], 86400 + UNEVEN[:50]]
    covariance = np.linalg.inv(dense(Prior.of(times, 1.0, 100.0)))
    assert abs(covariance[:50, 50:]).max() < 0.15
    assert (np.diag(covariance) > 0.5).all()


@pytest.mark.parametrize("count", [1, 2, 3, 40])
def test_the_errors_are_those_of_the_dense_posterior(count):
    prior = Prior.of(UNEVEN[:count], 0.3, 60.0)
    information = np.random.default_rng(1).uniform(0, 500, (3, count)) * [[1], [0], [1]]
    expected = [np.diag(np.linalg.inv(dense(prior) + np.diag(own))) ** 0.5 for own in information]
    assert_allclose(prior.errors(information), expected, rtol=1e-8)


@pytest.mark.parametrize(("rms", "scale"), [(0.2, 300.0), (0.05, 30.0), (0.0, 100.0)])
def test_it_learns_the_size_and_the_time_scale(rms, scale):
    rng = np.random.default_rng(2)
    true = rng.multivariate_normal(0 * UNEVEN, matern(UNEVEN, rms, scale), 30, method="eigh")
    estimates, information = true + rng.normal(0, 0.05, true.shape), np.full(true.shape, 400.0)
    found = Prior.learnt(UNEVEN, information, information * estimates, 2.0)
    assert found.rms == pytest.approx(rms, rel=0.35, abs=0.01)
    assert not rms or 0.5 < found.time_scale / scale < 2
