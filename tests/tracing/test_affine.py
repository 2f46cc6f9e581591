import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlm.tracing.affine import is_affine, offset_and_basis
from jaxlm.tracing.traced import trace

T = np.linspace(0, 2, 5, dtype=np.float32)
# The first two entries of a vector are the variables.
FLAGS = [np.array([True, True, False])]


def traced(model):
    return trace(lambda p: model(*p), np.ones(3, np.float32))


@pytest.mark.parametrize(
    "model",
    [
        lambda a, b, k: a * jnp.exp(-k * T) + b + k**2,
        lambda a, b, k: (a - b * T) / (1 + k * T),
        lambda a, b, k: jnp.where(k < T, a, -b * T),
        lambda a, b, k: jnp.stack([a, b]) @ jnp.stack([T**k, jnp.sqrt(k * T)]),
        lambda a, b, k: jnp.convolve(a * jnp.exp(-k * T) + b, T[:3], "same"),
        lambda a, b, k: jnp.fft.fft((a + 1j * b) * jnp.cumsum(k * T)).imag,
        lambda a, b, k: (b * T).at[1].set(a)[np.array([0, 1, 1, 3, 4])],
    ],
)
def test_an_affine_function_is_its_offset_plus_a_combination_of_its_basis(model):
    function, variables = traced(model), np.array([1.5, -0.4], np.float32)
    assert is_affine(function, FLAGS)
    offset, basis = jax.jit(
        lambda: offset_and_basis(function, FLAGS, lambda a: (jnp.append(a, 0.7),), jnp.zeros(2))
    )()
    expected = jax.jit(model)(*variables, 0.7)
    assert_allclose(offset + np.asarray(basis) @ variables, expected, 1e-5, 1e-5, equal_nan=False)


@pytest.mark.parametrize(
    "model",
    [
        lambda a, b, k: a * b * T,
        lambda a, b, k: a * (T + a) + b,
        lambda a, b, k: k * T / a + b,
        lambda a, b, k: jnp.abs(a) * T + b,
        lambda a, b, k: jnp.maximum(a * T + b, k),
        lambda a, b, k: jnp.where(a < T, b, k),
        lambda a, b, k: a.astype(int) * T + b,
        lambda a, b, k: jnp.asarray(T)[a.astype(int)] + b,
        lambda a, b, k: jax.nn.relu(a * T) + b,
        lambda a, b, k: jax.lax.fori_loop(0, 2, lambda _, value: a * value, b * T),
    ],
)
def test_nothing_else_passes_for_affine(model):
    assert not is_affine(traced(model), FLAGS)


def test_entries_of_a_vector_are_told_apart():
    function = trace(lambda p: p[0] * jnp.exp(-p[-1] * T) + p[1:2], np.ones(3, np.float32))
    assert is_affine(function, FLAGS) and not is_affine(function, [~FLAGS[0]])
