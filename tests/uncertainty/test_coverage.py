"""Error bars against simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlm
from benchmarks.workloads import spot
from tests.problems import START, TRUTH, T, central_differences, decay, decay_data

pytestmark = pytest.mark.slow
FITS = 20_000


def coverage(res, truth):
    assert res.success.all()
    return np.mean(np.abs(res.params - truth) < res.stderr, axis=0)


def test_gaussian_intervals_cover_68_percent():
    res = jaxlm.fit_batch(decay, T, decay_data(FITS), START, sigma=0.05, absolute_sigma=True)
    assert_allclose(coverage(res, TRUTH), 0.683, atol=0.012)


def test_poisson_spots_cover_68_percent_and_reach_the_cramer_rao_bound():
    xy, truth = np.indices((7, 7), float), np.array([120, 3.2, 2.9, 1.3, 6])

    def mean(p):
        return p[0] * np.exp(-((xy[0] - p[1]) ** 2 + (xy[1] - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]

    counts = np.random.default_rng(0).poisson(mean(truth), (FITS, 7, 7)).astype(np.float32)
    res = jaxlm.fit_batch(spot, xy, counts, [100, 3, 3, 1.5, 5], noise="poisson")
    slopes = central_differences(mean, truth).reshape(49, 5)
    bound = np.sqrt(np.diag(np.linalg.inv(slopes.T @ (slopes / mean(truth).reshape(49, 1)))))
    assert_allclose(coverage(res, truth), 0.683, atol=0.012)
    assert_allclose(res.params.std(axis=0)[1:3], bound[1:3], rtol=0.02)
