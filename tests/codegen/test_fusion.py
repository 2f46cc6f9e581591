"""Random residuals, compiled as one function, against the same ones compiled as usual."""

from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from numpy.testing import assert_allclose

import jaxlm
from jaxlm.codegen.fusion import as_one_function

pytestmark = [pytest.mark.compiler, pytest.mark.newest, pytest.mark.cpu]

SIZES = [1, 2, 3, 5, 8, 9, 16, 31, 33, 64]
ENTRYWISE = [
    *(jnp.sin, jnp.cos, jnp.tanh, jnp.arctan, jnp.arcsinh, jnp.abs, jnp.square, jnp.expm1),
    *(special.erf, special.erfc, special.expit, jax.nn.softplus, jax.nn.relu, jnp.sinc),
    lambda v: jnp.log1p(v**2) ** 1.5,
    lambda v: jnp.cbrt(2 + v) / jnp.sqrt(1 + v**2),
    lambda v: jnp.hypot(v, 1) + jnp.arctan2(v, 2) + jnp.cosh(v) * jnp.tan(v / 2),
    lambda v: jnp.where(v > 0, v, v / 3) + jnp.clip(v, -0.5, 0.5) + v % 3,
    lambda v: jnp.abs(jnp.exp(1j * v) + 2),
    lambda v: special.gammaln(2 + v),
    lambda v: v[::-1] + jnp.roll(v, 1) + jnp.pad(v, (1, 0))[:-1],
    lambda v: v * v.sum() - v.max() + v.min() * v.mean() + jnp.prod(1 + v / 9),
    lambda v: v + v[jnp.argmax(v)],
    lambda v: v * v[np.arange(len(v)) * 3 % len(v)],
    lambda v: (
        jnp.take(v, (v > 0).astype(int) * (len(v) - 1)) - jnp.outer(v, v)[0 * np.r_[: len(v)], -1]
    ),
    lambda v: jnp.interp(v, np.linspace(-2, 2, 9), np.cos(np.arange(9.0))).astype(v.dtype),
    lambda v: jnp.cumsum(v) + jnp.sort(v),
    lambda v: jax.nn.softmax(v) + jnp.linalg.norm(v + 2),
    lambda v: v + v @ v + jnp.outer(v, v) @ v,
    lambda v: jnp.polyval(jnp.array([1.0, -2, 0.5], v.dtype), v),
    lambda v: lax.scan(lambda a, b: (a / 2 + b,) * 2, v[0], v)[1],
    lambda v: lax.cond(v[0] > 0, lambda: jnp.outer(v, v) @ v + 1, lambda: -v),
    lambda v: lax.fori_loop(0, 3, lambda _, a: a + jnp.outer(a, v) @ v / 99, v),
    lambda v: v.at[0].add(1) + jnp.convolve(v, v[:1], "same"),
    lambda v: (v.astype(jnp.float32) * 2).astype(v.dtype),
]


def random_layer(rng, size, dtype):
    """A function of a vector, and the size of its result."""
    rows, inner = rng.choice(SIZES), rng.choice(SIZES[:4])
    a, b, c = (
        (rng.normal(size=shape) / size**0.5).astype(dtype)
        for shape in ((rows, size), rows, (rows, inner, size))
    )
    products = [
        lambda v: a @ v + b,
        lambda v: b - v @ a.T,
        lambda v: (a @ jnp.stack([v, v**2], 1) + 1).sum(1),
        lambda v: jnp.einsum("rij,j,ri->r", c, v, jnp.einsum("rij,j->ri", c, v)) + b,
        lambda v: (a * 1j @ (v + 0j) + b).imag,
    ]
    if rng.random() < 0.35:
        return products[rng.integers(len(products))], rows
    return ENTRYWISE[rng.integers(len(ENTRYWISE))], size


def random_residual(seed):
    rng, dtype = np.random.default_rng(seed), [np.float64, np.float32][seed % 2]
    start, layers = rng.uniform(-0.5, 0.5, rng.choice(SIZES[:5])).astype(dtype), []
    size = len(start)
    for _ in range(4):
        layer, size = random_layer(rng, size, dtype)
        layers.append(layer)

    def residual(v):
        for layer in layers:
            v = layer(v / (1 + jnp.abs(v) / 2) / 2)
        return v

    return residual, start


def agrees_with_the_plain_path(seed):
    """Returns whether it ran as one function. Gradient descent compiles faster than a solve."""
    residual, start = random_residual(seed)

    def descend(x):
        return lax.fori_loop(0, 2, lambda _, x: x - residual(x) @ jax.jacfwd(residual)(x) / 50, x)

    whole = jax.jit(lambda x: as_one_function(descend, {}, x)).lower(start)
    assert_allclose(whole.compile()(start), jax.jit(descend)(start), 1e-4, 1e-6, err_msg=seed)
    return "xla_cpu_small_call" in whole.as_text()


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 100, 200])
def test_random_residuals_compile_and_agree(first, x64):
    # How many are admitted depends on the primitives that each JAX uses.
    admitted = filter(agrees_with_the_plain_path, range(first, first + 100))
    assert len(list(islice(admitted, 7))) == 7


@pytest.mark.parametrize("constrained", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_matrix_product_solves_under_jit(constrained, x64):
    matrix = np.random.default_rng(3).normal(size=(8, 2))
    slack = [jaxlm.LinearInequality(np.eye(2), [-9, -9])] * constrained
    solve = jax.jit(lambda x: jaxlm.least_squares(lambda x: matrix @ x - 2, x, constraints=slack))
    assert_allclose(solve(np.ones(2)).x, np.linalg.lstsq(matrix, np.full(8, 2))[0], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("fits", [None, 2000])
def test_large_constants_do_not_abort_the_compiler(x64, fits):
    t = np.linspace(0, 1, 5 if fits else 2000)

    def slopes(y):
        if fits is None:
            return jaxlm.fit(lambda t, a: a * t, t, y, [1.0]).params
        return jaxlm.fit_batch(lambda t, a: a * t, t, y, np.linspace(1, 2, fits)[:, None]).params

    y = np.broadcast_to(3 * t, (fits, len(t))) if fits else 3 * t
    assert_allclose(jax.jit(slopes)(y), 3)
    assert_allclose(jax.jit(lambda: slopes(y))(), 3)
