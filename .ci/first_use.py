"""What a fresh install must do, with no extras. `installs` runs it outside the checkout."""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxlm
from jaxlm.compat import contexthub, octave, scipy, symforce  # noqa: F401

assert Path(jaxlm.__file__).is_relative_to(sys.prefix)
assert Path(jaxlm.__file__).with_name("py.typed").exists()
# JAX refuses this once a backend has started.
jax.config.update("jax_num_cpu_devices", 2)


def decay(t, amplitude, rate):
    return amplitude * jax.numpy.exp(-rate * t)


t = np.linspace(0, 4, 20)
y = 3 * np.exp(-0.7 * t)
result = jaxlm.fit(decay, t, y, [1, 1])
assert np.allclose(result.params, [3, 0.7]) and "rate" in str(result)
assert np.isclose(jaxlm.fit(jaxlm.models.Exponential(), t, y).params["rate"], 0.7)
assert np.allclose(jaxlm.fit(lambda t, a, k: a * np.exp(-k * t), t, y, [1, 1]).params, [3, 0.7])
assert np.allclose(scipy.curve_fit(decay, t, y)[0], [3, 0.7])

Path("two.g2o").write_text("EDGE_SE2 0 1  2 0 0  1 0 0 1 0 1")
graph, poses = jaxlm.io.read_g2o("two.g2o")
assert np.allclose(jaxlm.graph.chordal_start(graph, poses).unit_complex_xy[1], [1, 0, 2, 0])

try:
    jaxlm.plot.fit(result)
except ModuleNotFoundError as error:
    assert "pip install" in str(error)
else:
    sys.exit("matplotlib is installed, so this is no clean environment.")
print(f"jaxlm works on Python {sys.version.split()[0]} with JAX {jax.__version__}")
