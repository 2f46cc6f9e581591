import functools

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from jaxlm.manifolds import SPD, Sphere, local, retract, stack
from jaxlm.manifolds.elements import tangent_shape
from tests.manifolds.test_manifolds import Circle

pytestmark = pytest.mark.usefixtures("x64")

ORIGINS = {
    "SO2": jaxlie.SO2(np.eye(2)[0]),
    "SE2": jaxlie.SE2(np.eye(4)[0]),
    "SO3": jaxlie.SO3(np.eye(4)[0]),
    "SE3": jaxlie.SE3(np.eye(7)[0]),
    "sphere": Sphere(np.eye(4)[0]),
    "SPD": SPD(np.eye(3)),
    "stacked": stack([Circle(np.eye(2)[0]), Circle(np.eye(2)[1])]),
}
each_manifold = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "SE3")) for name in ORIGINS]
)


@functools.cache
def round_trip(name):
    """local(x, retract(x, δ)), and its derivative along a direction."""

    def there_and_back(place, delta):
        x = retract(ORIGINS[name], place)
        return local(x, retract(x, delta))

    return jax.jit(lambda x, d, v: jax.jvp(functools.partial(there_and_back, x), (d,), (v,)))


@each_manifold
@given(
    seed=st.integers(0, 2**31),
    place=st.sampled_from([0.0, 1.0]),
    angle=st.sampled_from([0, 1e-200, 1e-9, 2e-5, 0.2, 0.5, 1.0, np.pi - 1e-4]) | st.floats(0, 3),
)
def test_local_inverts_retract_and_so_does_its_derivative(name, seed, place, angle):
    x, delta, v = np.random.default_rng(seed).normal(size=(3, *tangent_shape(ORIGINS[name])))
    turning = delta[{"SE2": 2, "SE3": 3}.get(name, 0) :]
    turning *= angle / np.linalg.norm(turning)
    back, slope = round_trip(name)(place * x / 2, delta, v)
    assert_allclose(back, delta, atol=1e-10)
    assert_allclose(slope, v, atol=1e-7 if name == "sphere" else 1e-10)


def test_the_derivative_is_right_at_an_exact_half_turn():
    def angle(delta):
        half_turn = jaxlie.SO3(np.array([0.0, 1.0, 0.0, 0.0]))
        return local(ORIGINS["SO3"], retract(half_turn, delta))

    assert_allclose(jax.jit(jax.jacfwd(angle))(jnp.zeros(3))[:, 0], [1, 0, 0])
    pole = Sphere(np.eye(3)[2])
    step, slope = jax.jit(lambda v: jax.jvp(lambda v: local(pole, Sphere(v)), (v,), (v + 1,)))(
        -np.eye(3)[2]
    )
    assert_allclose(np.linalg.norm(step), np.pi)
    assert np.isfinite(slope).all()


def test_exponentials_match_the_matrix_exponential():
    v, (x, y, z) = np.array([0.4, -1.0, 2.0]), (0.3, -2.0, 1.1)
    twist = np.array([[0, -z, y, v[0]], [z, 0, -x, v[1]], [-y, x, 0, v[2]], [0, 0, 0, 0]])
    with jax.numpy_rank_promotion("allow"):
        found = jax.jit(lambda d: retract(ORIGINS["SE3"], d).as_matrix())(np.r_[v, x, y, z])
    assert_allclose(found, scipy.linalg.expm(twist), atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SE2", "SE3", "sphere", "SPD"])
def test_elements_stay_on_their_manifold_for_thousands_of_float32_steps(name):
    origin = jax.tree.map(np.float32, ORIGINS[name])
    steps = np.random.default_rng(0).normal(0, 0.02, (5000, origin.tangent_dim)).astype("f4")
    (end,) = jax.tree.leaves(jax.lax.scan(lambda x, d: (retract(x, d), None), origin, steps)[0])
    assert np.abs(end - jax.tree.leaves(origin)[0]).max() > 0.1
    if name == "SPD":
        assert_array_equal(end, end.T)
        assert np.linalg.eigvalsh(end).min() > 0
    else:
        assert_allclose(np.linalg.norm(end[: 2 if name == "SE2" else 4]), 1, rtol=3e-7)


@pytest.mark.slow
def test_means_on_manifolds_match_their_closed_forms():
    a, b = np.array([[2.0, 0.6], [0.6, 1.0]]), np.array([[0.5, -0.4], [-0.4, 3.0]])
    ends, dials = np.array([[1.0, 0, 0], [0, 0.6, 0.8]]), np.array([[0.6, 0.8], [0.0, -1.0]])

    def residual(x):
        return [
            jax.vmap(lambda matrix: local(x["spread"], SPD(matrix)))(np.stack([a, b])),
            jax.vmap(lambda end: local(x["up"], Sphere(end)))(ends),
            x["dials"].elements.point - dials,
        ]

    start = {"spread": SPD(np.eye(2)), "up": Sphere(np.eye(3)[1])}
    start["dials"] = stack([Circle(np.eye(2)[0])] * 2)
    sol = jaxlm.least_squares(residual, start)
    assert sol.success
    geometric = a @ scipy.linalg.sqrtm(np.linalg.solve(a, b))
    assert_allclose(sol.x["spread"].matrix, geometric, atol=1e-10)
    assert_allclose(sol.x["up"].vector, ends.sum(0) / 2**0.5, atol=1e-10)
    assert_allclose(sol.x["dials"][1].point, dials[1], atol=1e-10)
