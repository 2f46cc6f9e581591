"""The Jacobian in which each value carries only its own columns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import workloads
from jaxlm.tracing.columns import jacobian_by_terms
from jaxlm.tracing.program import flatten

X = np.linspace(0.1, 1, 12)
STEPS = {
    "product": lambda a, b: a * b,
    "quotient": lambda a, b: a / (2 + b**2),
    "difference": lambda a, b: a - jnp.sin(b),
    "choice": lambda a, b: jnp.where(X[:4, None] > 0.2, a, b),
    "transpose": lambda a, b: a.T.reshape(4, 3) + b,
    "row": lambda a, b: a[1:2] * b,
    "entry": lambda a, b: a[2, 1] + b,
    "sum": lambda a, b: a.sum(0, keepdims=True) * b - a.sum(),
    "matrix product": lambda a, b: a @ b[:3],
    "pieces": lambda a, b: jnp.vstack([*jnp.split(a, [1])[::-1]]) * jnp.unstack(b)[0][None],
    "indices": lambda a, b: a[np.array([3, 3, 0, 1])] + jnp.cumsum(b, 1),
    "loop": lambda a, b: jax.lax.fori_loop(0, 2, lambda _, c: jnp.tanh(c) * b, a),
    "complex": lambda a, b: jnp.abs(jnp.exp(1j * a) + 2 + 1j * b),
}


def assert_is_jacfwds(function, at):
    both = jax.jit(lambda p: (jacobian_by_terms(function, p), jax.jacfwd(function)(p)))
    (value, columns), expected = both(at)
    np.testing.assert_allclose(columns.T, expected, rtol=1e-11, atol=1e-12)
    assert value.shape == expected.shape[:1]


@pytest.mark.newest
@settings(max_examples=20)
@given(
    st.lists(
        st.tuples(st.sampled_from(list(STEPS)), st.integers(0, 9), st.integers(0, 9)),
        min_size=2,
        max_size=5,
    )
)
def test_agrees_with_jacfwd_on_random_programs(x64, steps):
    def function(p):
        values = [p[:12].reshape(4, 3), p[12] * X.reshape(4, 3), p[None, 13:16] + X[:4, None]]
        for name, i, j in steps:
            values.append(STEPS[name](values[-1 - i % 2], values[j % len(values)]))
        return (values[-1] + values[-2]).ravel()

    assert_is_jacfwds(function, np.cos(np.arange(17.0)))


def by_a_product(x, *p):
    a, c, w = jnp.stack(p[:-2]).reshape(-1, 3).T
    return a @ (1 / (1 + ((x[None] - c[:, None]) / w[:, None]) ** 2)) + p[-2] + p[-1] * x


@pytest.mark.newest
@pytest.mark.parametrize("model", [workloads.lines, workloads.lines_in_arrays, by_a_product])
def test_the_work_for_a_sum_of_peaks_grows_with_their_number_alone(x64, model):
    x = np.linspace(0, 1, 500)

    def entries(peaks):
        def jacobian(p):
            return jacobian_by_terms(lambda p: model(x, *p), p)

        traced = jax.make_jaxpr(jacobian)(np.ones(3 * peaks + 2))
        program, _ = flatten(traced)
        return sum(v.aval.size for step in program.instructions for v in step.equation.outvars)

    assert entries(12) < 4.5 * entries(3)
    assert_is_jacfwds(lambda p: model(X, *p), 1 + np.arange(11.0) / 7)
