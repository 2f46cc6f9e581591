"""An eager call on a graph compiles a user's factor once, and nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlm
from jaxlm import FactorGraph, Factors
from jaxlm.manifolds import Sphere
from tests.graphs import World, matrices_of


def assert_solves(graph, world, given=lambda values: values, **settings):
    start = jaxlm.graph.chordal_start(graph, given(world.unknown))
    sol = graph.solve(start, **settings)
    assert np.asarray(sol.success)
    assert np.asarray(graph.cost(sol.x, **settings)) < 1e-6
    assert graph.marginals(sol.x, {"points": [0]}, **settings)["points"].shape[0] == 1
    assert graph.joint_marginals(sol.x, {"poses": [1], "points": [0]}, **settings).ndim == 2
    assert_allclose(matrices_of(sol.x["poses"]), world.poses, atol=1e-4)
    return sol


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("given", [lambda values: values, jax.device_put], ids=["numpy", "jax"])
def test_ready_factors_never_compile(dim, given, compilations):
    names = "prior", "position", "sighting", "bearing", "distance", "bearing_range"
    for count in (7, 8):
        world = World(dim, count=count)
        graph = given(FactorGraph([world.motion(), *map(world.factors, names)]))
        sol = assert_solves(graph, world, given, loss=jaxlm.losses.Huber(1.0))
        assert isinstance(sol.x["points"], jax.Array if given is jax.device_put else np.ndarray)
    assert not compilations


def test_a_new_pose_or_loop_closure_compiles_no_factor_or_loss_again(compilations):
    def sighting(pose, point, seen):
        return pose.inverse() @ point - seen

    for count, poses in ((7, [0, 2]), (8, [0, 2]), (8, [0, 2, 7]), (400, range(400))):
        world, before = World(2, count=count), len(compilations)
        own = world.factors("sighting", list(poses), mounted=False).replace(residual=sighting)
        graph = FactorGraph([world.motion(), world.factors("prior", [0]), own])
        sol = assert_solves(graph, world, loss=lambda z: jnp.log1p(z))
        assert_allclose(sol.x["points"], world.points, atol=1e-8)
        assert len(compilations) - before <= (2 if count == 7 else 0)


def test_more_elements_of_another_manifold_compile_nothing_again(compilations):
    for count in (3, 300):
        compilations.clear()
        means = np.random.default_rng(0).normal(size=(count, 3))
        means /= np.linalg.norm(means, axis=1, keepdims=True)
        graph = FactorGraph(Factors(jaxlm.graph.prior, np.arange(count), Sphere(means)))
        assert_allclose(graph.solve(Sphere(np.eye(3)[[0] * count])).x.vector, means, atol=1e-8)
    assert not compilations


def test_a_factor_sees_todays_values_and_a_result_shares_no_array():
    goal, start = np.array([1.0, 2.0]), np.array([[1.0, 2.0]])
    graph = FactorGraph(Factors(lambda x: x - goal, [0]))
    assert not np.shares_memory(graph.solve(start).x, start)
    goal[0] = 5
    assert_allclose(graph.solve(start).x, [[5, 2]])


def test_a_cost_needs_no_derivative():
    def residual(x):
        return jax.pure_callback(np.sort, x, x, vmap_method="expand_dims") - np.arange(2)

    assert FactorGraph(Factors(residual, [0])).cost(np.float32([[3, 0]])) == 2


def test_a_factor_may_close_over_keys_and_numbers_of_another_precision(x64):
    key, gain = jax.random.key(0), 2.5
    graph = FactorGraph(Factors(lambda x: gain * x - jax.random.uniform(key, (), x.dtype), [0]))
    loss = jaxlm.losses.Huber(jnp.array(9.0))
    options = jaxlm.Options(initial_damping=jnp.array(1.0))
    sol = graph.solve(np.float32([1]), loss=loss, options=options)
    assert sol.x.dtype == np.float32
    assert_allclose(sol.x, [jax.random.uniform(key, (), np.float32) / gain], rtol=1e-5)
