import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlm
from benchmarks import workloads
from jaxlm.tracing.lanes import LARGEST_ANGLE, sine


@pytest.mark.parametrize(("turns", "exact"), [(0, np.sin), (1, np.cos)])
def test_is_right_to_rounding_or_nan(turns, exact):
    angles = np.float32(np.geomspace(1e-9, LARGEST_ANGLE, 200_000) * [[1], [-1]])
    ours = jax.jit(sine, static_argnums=1)
    assert_allclose(ours(angles, turns), exact(np.float64(angles)), rtol=0, atol=2**-22)
    assert np.isnan(ours(np.float32([2 * LARGEST_ANGLE, np.inf]), turns)).all()


@pytest.mark.slow
def test_a_batch_of_oscillations_equals_float64_fits():
    _, model, x, y, p0 = workloads.curve(*workloads.CURVES[3], 4)
    singles = [jaxlm.fit(model, x, np.float64(row), p).params for row, p in zip(y, p0, strict=True)]
    assert_allclose(jaxlm.fit_batch(model, x, y, p0).params, singles, rtol=1e-3)
