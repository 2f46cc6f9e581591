"""SciPy's solution of a stacked problem, against which priors and joint fits are checked."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize
from numpy.testing import assert_allclose


class Reference(NamedTuple):
    params: np.ndarray
    covariance: np.ndarray
    cost: float
    dof: int


def jacobian_of(function, at):
    steps = 1e-6 * np.diag(np.maximum(abs(at), 0.1))
    return np.transpose([(function(at + h) - function(at - h)) / (2 * h.sum()) for h in steps])


def solved(residual, start, absolute=False, whitened=None):
    """`whitened(p, solution)` gives rows whose JᵀJ is the information, if `residual` does not."""
    tolerances = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15)
    found = scipy.optimize.least_squares(residual, start, "3-point", **tolerances)
    rows = residual if whitened is None else lambda p: whitened(p, found.x)
    jacobian, dof = jacobian_of(rows, found.x), len(found.fun) - len(start)
    variance = 1 if absolute else 2 * found.cost / dof
    return Reference(found.x, variance * np.linalg.inv(jacobian.T @ jacobian), found.cost, dof)


def deviance_rows(mean, counts):
    half = mean - counts + scipy.special.xlogy(counts, counts / mean)
    return np.sign(mean - counts) * np.sqrt(2 * np.maximum(half, 0))


def cauchy_rows(rows, scale):
    return np.sign(rows) * scale * np.sqrt(np.log1p((rows / scale) ** 2))


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def assert_matches(res, reference, places=slice(None)):
    """`places` are those of the reference's parameters among the result's."""
    assert res.success and res.dof == reference.dof
    assert_allclose(res.cost, reference.cost, 1e-9)
    assert_allclose(flat(res.params)[places], reference.params, 1e-6)
    assert_allclose(flat(res.stderr)[places] ** 2, reference.covariance.diagonal(), 1e-5)
    covariance = np.asarray(res.covariance)[places][:, places]
    # The reference's differences leave correlations of some 10⁻¹¹ where there are none.
    scale = np.sqrt(np.outer(*[reference.covariance.diagonal()] * 2))
    assert_allclose(covariance / scale, reference.covariance / scale, 1e-4, 1e-10)
