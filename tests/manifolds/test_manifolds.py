from typing import NamedTuple

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import jaxlm
from tests.problems import central_differences

pytestmark = pytest.mark.usefixtures("x64", "lenient_ranks")


@pytest.fixture
def lenient_ranks():
    with jax.numpy_rank_promotion("allow"):  # jaxlie relies on it
        yield


class Circle(NamedTuple):
    point: jax.Array
    tangent_dim = 1

    def retract(self, delta):
        c, s = jnp.cos(delta[0]), jnp.sin(delta[0])
        return Circle(jnp.array([[c, -s], [s, c]]) @ self.point)

    def local(self, other):
        (a, b), (c, d) = self.point, other.point
        return jnp.arctan2(a * d - b * c, a * c + b * d)[None]


CLOUD = np.random.default_rng(0).normal(size=(9, 3))


def turned(*batch, seed=1):
    noise = np.random.default_rng(seed).normal(0, 0.2, (*batch, 9, 3))
    return Rotation.from_rotvec([0.9, -1.4, 0.6]).apply(CLOUD) + noise


def misfit(rotation, target):
    return rotation.apply(CLOUD) - target


def kabsch(target):
    return Rotation.align_vectors(target, CLOUD)[0].as_matrix()


def test_a_rotation_matches_the_closed_form():
    sol = jaxlm.least_squares(misfit, jaxlie.SO3.identity(), (turned(),))
    assert sol.success
    assert_allclose(sol.x.as_matrix(), kabsch(turned()), atol=1e-10)


@pytest.mark.slow
def test_a_batch_of_rotations_matches_the_closed_form():
    sols = jaxlm.least_squares_batch(misfit, jaxlie.SO3.identity(), (turned(5),), in_axes=(None, 0))
    assert sols.success.all()
    assert_allclose(sols.x.as_matrix(), [kabsch(target) for target in turned(5)], atol=1e-10)


@pytest.mark.slow
def test_groups_arrays_and_own_manifolds_mix():
    groups = (jaxlie.SO2, jaxlie.SE2, jaxlie.SO3, jaxlie.SE3)
    goals = [group.exp(jnp.linspace(1.2, -0.7, group.tangent_dim)) for group in groups]

    def residual(x):
        poses = [
            pose.as_matrix() - goal.as_matrix()
            for pose, goal in zip(x["poses"], goals, strict=True)
        ]
        return poses, x["radius"] * x["direction"].point - np.array([-3.0, 4.0])

    start = {
        "poses": [g.identity() for g in groups],
        "direction": Circle(np.array([0.0, 1.0])),
        "radius": 1,
    }
    sol = jaxlm.least_squares(residual, start, bounds=({"radius": 0}, None))
    assert sol.success
    for pose, goal in zip(sol.x["poses"], goals, strict=True):
        assert_allclose(pose.as_matrix(), goal.as_matrix(), atol=1e-12)
    assert_allclose(sol.x["direction"].point, [-0.6, 0.8])
    assert_allclose(sol.x["radius"], 5)


@pytest.mark.slow
def test_a_fixed_element_keeps_its_exact_value():
    start = {"direction": Circle(np.array([0.6, 0.8])), "radius": 1.0}
    sol = jaxlm.least_squares(
        lambda x: x["radius"] * x["direction"].point - 1, start, fixed=["direction"]
    )
    assert_array_equal(sol.x["direction"].point, [0.6, 0.8])
    assert_allclose(sol.x["radius"], 1.4)


@pytest.mark.slow
def test_errors_are_in_the_tangent_space():
    res = jaxlm.fit(
        lambda x, turn: turn.apply(x),
        CLOUD,
        turned(),
        {"turn": jaxlie.SO3.identity()},
        sigma=0.2,
        absolute_sigma=True,
    )
    assert res.success
    inertia = np.sum(CLOUD**2) * np.eye(3) - CLOUD.T @ CLOUD
    assert_allclose(res.covariance, 0.04 * np.linalg.inv(inertia), rtol=1e-9)
    assert res.stderr["turn"].shape == (3,)


@pytest.mark.slow
def test_derivatives_match_those_of_the_closed_form():
    shift = np.random.default_rng(2).normal(size=(9, 3))

    def rotation(amount):
        return jaxlm.least_squares(
            misfit, jaxlie.SO3.identity(), (turned() + amount * shift,)
        ).x.as_matrix()

    def slope(amount):
        return central_differences(lambda a: kabsch(turned() + a * shift), amount, 1e-4)[..., 0]

    first, second = jax.jvp(jax.jacrev(rotation), (0.0,), (1.0,))
    assert_allclose(first, slope(0.0), atol=1e-8)
    assert_allclose(second, central_differences(slope, 0.0, 1e-4)[..., 0], atol=1e-6)


def test_an_element_that_jax_cannot_carry_is_refused():
    class Plain:
        tangent_dim = retract = local = None

    with pytest.raises(TypeError, match="Register it as a pytree"):
        jaxlm.least_squares(lambda x: 0.0, Plain())
