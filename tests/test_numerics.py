import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxlm.numerics import norm

norm_and_slopes = jax.jit(jax.value_and_grad(norm))


@pytest.mark.compiler
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(st.floats(-0.95, 0.98), st.sampled_from([[-0.3], [0.1, 0], [1, -0.2, 0.7, 0.4, 0]]))
def test_a_norm_in_a_trace_is_right_at_any_size(x64, dtype, power, shares):
    vector = dtype(float(np.finfo(dtype).max) ** power * np.array(shares))
    size, slopes = norm_and_slopes(vector)
    assert_allclose(size, math.hypot(*vector), rtol=4 * np.finfo(dtype).eps)
    assert_allclose(slopes, vector / math.hypot(*vector), rtol=1e-5)


@pytest.mark.parametrize("length", [1, 5])
def test_the_norm_of_zero_has_no_slope(length):
    size, slopes = norm_and_slopes(np.zeros(length, np.float32))
    assert size == 0 and not slopes.any()
