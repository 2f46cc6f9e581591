"""The switch for the compiler's hints, and whether JAX still needs each workaround."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxlm.codegen import internals

pytestmark = [pytest.mark.compiler, pytest.mark.newest, pytest.mark.cpu]

WITHOUT_HINTS = """
import jax, numpy as np, jaxlm
from jaxlm.codegen import internals

t, rates = np.linspace(0, 2, 17, dtype=np.float32), np.linspace(1, 2, 20, dtype=np.float32)
y = np.exp(-rates[:, None] * t)
decay = lambda t, rate: jax.numpy.exp(-rate * t)
assert internals.compiler_options(optimize=False) is None
np.testing.assert_allclose(jaxlm.fit_batch(decay, t, y, [0.5]).params[:, 0], rates, 1e-4)
# This holds the second pass too, which is a single solve.
lowered = jax.jit(jax.vmap(lambda y: jaxlm.fit(decay, t, y, [0.5]).params[0])).lower(y)
assert "xla_cpu" not in lowered.as_text() and "inlineable" not in lowered.as_text()
np.testing.assert_allclose(lowered.compile()(y), rates, 1e-4)
"""


@pytest.mark.slow
def test_with_the_hints_switched_off_results_are_right_and_nothing_warns():
    environment = os.environ | {"JAXLM_COMPILER_HINTS": "0"}
    command = [sys.executable, "-W", "error", "-c", WITHOUT_HINTS]
    subprocess.run(command, env=environment, check=True)


def test_hints_are_given_by_default():
    apart = jax.jit(lambda x: internals.call_apart(jax.numpy.sin, [x]))
    assert "xla_cpu_small_call" in apart.lower(1.0).as_text()


def test_jax_still_remembers_conversions_of_numpy_arrays():
    """Once this fails, `refresh` and `as_unseen` need not run on this version."""
    assert internals.remembers_conversions()
    array = np.zeros(2)
    held = jax.make_jaxpr(lambda x: x + array)(1.0)
    array += 1
    assert jax.jit(lambda x: x + array)(0.0).tolist() == held.consts[0].tolist() == [0, 0]
