"""Solves lower for accelerators, and call nothing on the host."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from benchmarks.gpu_check import global_fit, graph
from tests.problems import START, T, decay, decay_data

pytestmark = pytest.mark.newest


def single(y):
    return jaxlm.fit(decay, T, y[0], START).stderr


def batched(y):
    return jaxlm.fit_batch(decay, T, y, START, bounds=(0, 9), noise="poisson").stderr


def constrained(y):
    return jaxlm.fit(
        decay, T, y[0], START, constraints=jaxlm.Inequality(lambda p: 9 - jnp.sum(p**2))
    ).params


def matrix_free(y):
    return jaxlm.fit(decay, T, y[0], START, options=jaxlm.Options(linear_solver="cg")).params


def sparse(y):
    def path(y):
        def residual(x):
            return jnp.concatenate([jnp.exp(x) - jnp.resize(y, 300), jnp.diff(x), x.mean()[None]])

        return jaxlm.least_squares(residual, np.zeros(300), bounds=(-1, 1)).x.sum()

    return jax.grad(path)(y)


def differentiated(y):
    return jax.grad(lambda y: batched(y).sum() + constrained(y).sum())(y)


def guessed(y):
    model = jaxlm.models.Gaussian() + jaxlm.models.Constant()
    return jaxlm.fit_batch(model, T, y, options=jaxlm.Options(fallback=False)).params


def exported(function, platform):
    return jax.export.export(jax.jit(function), platforms=[platform])(
        np.float32(decay_data(5))
    ).mlir_module()


@pytest.mark.parametrize("platform", ["cuda", pytest.param("tpu", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "solve", [single, batched, constrained, matrix_free, sparse, differentiated]
)
def test_exports_without_callbacks_or_cpu_hints(solve, platform):
    module = exported(solve, platform)
    assert "stablehlo.while" in module
    assert "xla_cpu_small_call" not in module
    assert not re.findall(r"custom_call @\w*(?:callback|lapack)", module)


def products_in(function):
    lines = exported(function, "cuda").splitlines()
    return [line for line in lines if re.search(r"stablehlo\.(dot_general|convolution)", line)]


@jax.custom_jvp
def mixed(v):
    return np.tri(len(T), dtype=np.float32) @ v


mixed.defjvp(lambda at, change: (mixed(*at), np.tri(len(T), dtype=np.float32) @ change[0]))


def with_products(t, a, k, b):
    return mixed(jnp.convolve(decay(t, a, k, b), jnp.ones(3), "same")) @ jnp.eye(len(T))


def of_the_user(y):
    def both(y):
        one = jaxlm.fit(with_products, T, y[0], START)
        return one.stderr.sum() + jaxlm.fit_batch(with_products, T, y, START).params.sum()

    return jax.grad(both)(y)


@pytest.mark.slow
@pytest.mark.parametrize("solve", [differentiated, of_the_user, guessed, global_fit, graph])
def test_all_products_are_at_full_precision(solve):
    products = products_in(solve)
    assert products
    assert all("HIGHEST" in line for line in products)
    assert jax.config.jax_default_matmul_precision is None


def test_a_precision_that_the_user_chose_stands():
    with jax.default_matmul_precision("high"):
        products = products_in(lambda y: jaxlm.fit(with_products, T, y[0], START).params)
    assert any(re.search(r"\bHIGH\b", line) for line in products)


@pytest.mark.slow
def test_guesses_ties_errors_in_x_and_numpy_code_need_no_host():
    ripple = jaxlm.models.Model(lambda t, size: size * np.cos(t), "ripple")
    model, t = jaxlm.models.Exponential() + ripple, np.linspace(0, 4, 12)
    tied = {"ripple_size": lambda p: np.sqrt(p["amplitude"])}
    fit = jax.jit(lambda y: jax.tree.leaves(jaxlm.fit(model, t, y, sigma_x=0.1, tied=tied)))
    assert "callback" not in jax.export.export(fit, platforms=["cuda"])(t).mlir_module()
