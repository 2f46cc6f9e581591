"""Solves lower for accelerators, and call nothing on the host."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from tests.problems import START, T, decay, decay_data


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


def differentiated(y):
    return jax.grad(lambda y: batched(y).sum() + constrained(y).sum())(y)


def exported(function, platform):
    return jax.export.export(jax.jit(function), platforms=[platform])(
        np.float32(decay_data(5))
    ).mlir_module()


@pytest.mark.parametrize("platform", ["cuda", pytest.param("tpu", marks=pytest.mark.slow)])
@pytest.mark.parametrize("solve", [single, batched, constrained, matrix_free, differentiated])
def test_exports_without_callbacks_or_cpu_hints(solve, platform):
    module = exported(solve, platform)
    assert "stablehlo.while" in module
    assert "xla_cpu_small_call" not in module
    assert not re.findall(r"custom_call @\w*(?:callback|lapack)", module)


@pytest.mark.slow
def test_the_solvers_own_products_are_at_full_precision():
    products = [
        line
        for line in exported(differentiated, "cuda").splitlines()
        if "dot_general" in line and "stablehlo" in line
    ]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.slow
def test_guesses_ties_errors_in_x_and_numpy_code_need_no_host():
    ripple = jaxlm.models.Model(lambda t, size: size * np.cos(t), "ripple")
    model, t = jaxlm.models.Exponential() + ripple, np.linspace(0, 4, 12)
    tied = {"ripple_size": lambda p: np.sqrt(p["amplitude"])}
    fit = jax.jit(lambda y: jax.tree.leaves(jaxlm.fit(model, t, y, sigma_x=0.1, tied=tied)))
    assert "callback" not in jax.export.export(fit, platforms=["cuda"])(t).mlir_module()
