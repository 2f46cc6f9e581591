import jax
import jaxlie
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jaxlm
from jaxlm import FactorGraph, Factors, Options
from jaxlm.graph.problem import graph_problem
from jaxlm.manifolds import SPD, Sphere
from tests.graphs import World, elements_of, exp, log, seen_from

NAMES = ["prior", "position", "sighting", "bearing", "distance", "bearing_range"]


def linearized(factors, values):
    with graph_problem([factors], values, None, None, Options()) as problem:
        flat, matrix = problem.task.objective.prepare().linearize_sparse(problem.task.start)
        jacobian, residual = matrix.blocks[0], flat[None]
    return residual[0], jacobian[0]


def differences(function, size):
    return np.column_stack([function(h) - function(-h) for h in 1e-6 * np.eye(size)]) / 2e-6


def first_row(tree):
    return jax.tree.map(lambda a: np.asarray(a)[None], tree)


def angle_between(a, b):
    a, b = a / np.linalg.norm(a), b / np.linalg.norm(b)
    return 2 * np.arctan2(np.linalg.norm(a - b), np.linalg.norm(a + b))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", NAMES)
@given(seed=st.integers(0, 2**31), mounted=st.booleans())
def test_values_match_matrices_and_jacobians_match_differences(name, dim, seed, mounted):
    rng, size, residual = np.random.default_rng(seed), 3 * dim - 3, getattr(jaxlm.graph, name)
    pose, offset, mean = map(exp, rng.normal(0, 0.6, (3, size)))
    point, other = rng.normal(0, 3, (2, dim))
    sensor = pose @ offset if mounted else pose
    seen = seen_from(sensor, point)
    direction = np.arctan2(other[1], other[0]) if dim == 2 else other
    gap = np.linalg.norm(seen) - 2.0
    measured, expected = {
        "prior": (elements_of(mean), log(np.linalg.solve(mean, sensor))),
        "position": (other, sensor[:dim, dim] - other),
        "sighting": (other, seen - other),
        "bearing": (direction, angle_between(seen, other)),
        "distance": (2.0, [gap]),
        "bearing_range": (np.append(direction, 2.0), np.hypot(angle_between(seen, other), gap)),
    }[name]
    data = (measured, elements_of(offset))[: 1 + mounted]
    joined = 1 if name in ("prior", "position") else 2

    def moved(step):
        variables = elements_of(pose @ exp(step[:size])), point + step[-dim:]
        return np.atleast_1d(residual(*variables[:joined], *data))

    factors = Factors(residual, [("poses", [0]), ("points", [0])][:joined], first_row(data))
    value, jacobian = linearized(factors, first_row({"poses": elements_of(pose), "points": point}))
    assert_allclose(np.linalg.norm(value) if "bearing" in name else value, expected, atol=1e-12)
    assert_allclose(jacobian, differences(moved, jacobian.shape[1]), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("angle", [0, 1e-7, 0.3, 0.51, 2.0, np.pi - 1e-5])
@pytest.mark.parametrize("axis", [[1.0], [0.6, 0, -0.8]])
@pytest.mark.parametrize("only_rotations", [False, True])
def test_the_jacobians_of_a_motion_match_differences_at_any_angle(angle, axis, only_rotations):
    dim, size = (2, 3) if len(axis) == 1 else (3, 6)
    a, b, error = np.random.default_rng(0).normal(size=(3, size))
    a, b = exp(a), exp(b)
    measured = np.linalg.solve(a, b) @ exp(-np.r_[error[:dim], angle * np.array(axis)])

    def moved(step):
        return log(np.linalg.solve(a @ exp(step[:size]) @ measured, b @ exp(step[size:])))

    expected, values = differences(moved, 2 * size), (elements_of([a, b]), elements_of([measured]))
    if only_rotations:
        group = jaxlie.SO2 if dim == 2 else jaxlie.SO3
        values = [group(jax.tree.leaves(poses)[0][:, :-dim]) for poses in values]
        expected = expected[dim:, np.tile(np.arange(size) >= dim, 2)]
    _, jacobian = linearized(Factors(jaxlm.graph.between, [[0, 1]], values[1]), values[0])
    assert_allclose(jacobian, expected, atol=2e-9)


@pytest.mark.parametrize("turn", [0, 0.1, 2.0])
def test_the_jacobian_of_a_camera_matches_differences(turn):
    x = np.r_[turn * np.array([0.6, -0.48, 0.64]), 0.3, -0.2, -6, 50, 0.1, -0.2, 1, 2, -0.5]

    def moved(step):
        camera, point = np.split(x + step, [9])
        p = Rotation.from_rotvec(camera[:3]).apply(point) + camera[3:6]
        p = -p[:2] / p[2]
        return camera[6] * (1 + camera[7] * (p @ p) + camera[8] * (p @ p) ** 2) * p

    factors = Factors(jaxlm.graph.reprojection, {"a": [0], "b": [0]}, np.zeros((1, 2)))
    value, jacobian = linearized(factors, {"a": x[None, :9], "b": x[None, 9:]})
    assert_allclose(value, moved(0))
    assert_allclose(jacobian, differences(moved, 12), atol=1e-7)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", ["sighting", "bearing_range"])
def test_points_that_start_at_the_sensor_are_found(name, dim, compilations):
    world = World(dim)
    graph = FactorGraph(world.factors(name, poses=[2], mounted=False), fixed="poses")
    start = {**world.truth, "points": np.tile(world.poses[2][:-1, -1], (3, 1))}
    sol = graph.solve(start)
    assert sol.success
    assert_allclose(sol.x["points"], world.points, atol=1e-9)
    assert not compilations


def test_a_point_straight_behind_is_half_a_turn_off():
    origin, ahead = elements_of(np.eye(4)), np.array([0.0, 0.0, 2.0])
    assert_allclose(np.linalg.norm(jaxlm.graph.bearing(origin, -ahead, ahead)), np.pi)


@pytest.mark.slow
def test_priors_on_other_manifolds_find_their_means():
    means = {
        "sphere": Sphere(np.array([[0.6, 0.0, 0.8]])),
        "spd": SPD(np.array([[[2.0, 0.5], [0.5, 1.0]]])),
        "table": np.arange(6.0).reshape(1, 2, 3),
    }
    start = {
        "sphere": Sphere(np.eye(3)[:1]),
        "spd": SPD(np.eye(2)[None]),
        "table": np.ones((1, 2, 3)),
    }
    sol = FactorGraph(Factors(jaxlm.graph.prior, {k: [0]}, means[k]) for k in means).solve(start)
    assert sol.success
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-9), sol.x, means)


@pytest.mark.parametrize(
    ("name", "joins", "data", "message"),
    [
        ("sighting", ["points", "poses"], np.ones((1, 2)), "an array for its pose"),
        ("sighting", ["poses", "points"], np.ones((1, 3)), r"shape \(3,\) for measured. Give 2"),
        ("bearing_range", ["poses", "points"], np.ones(1), "for measured. Give 2"),
        ("distance", ["poses", "poses"], np.ones(1), "SE2 for point"),
        ("position", ["poses"], (np.ones((1, 2)), np.ones((1, 2))), "for its offset. Give one SE2"),
        ("prior", ["poses"], np.ones((1, 3)), "a mean of the variable's type"),
    ],
)
def test_wrong_arguments_are_named(name, joins, data, message):
    factors = Factors(getattr(jaxlm.graph, name), [(kind, [0]) for kind in joins], data)
    with pytest.raises((ValueError, TypeError), match=message):
        FactorGraph([factors]).cost(World(2).truth)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
def test_jacobians_in_jax_match_the_hosts_and_autodiff(dim, x64):
    world = World(dim)
    groups = [world.factors(name, [1, 4, 5] if i < 2 else [4]) for i, name in enumerate(NAMES)]
    with graph_problem(groups, World(dim, seed=1).truth, None, None, Options()) as problem:
        host, task = problem.task, jax.device_put(problem.task)
    expected = host.objective.linearize_sparse(host.start)[1]
    x, objective = task.start, task.objective
    step = np.random.default_rng(0).normal(size=x.size)
    with jax.disable_jit():
        found = objective.linearize_sparse(x)[1].blocks
        slopes = jax.jvp(lambda d: objective.residual(x.retract(d)), (0 * step,), (step,))[1]
    pairs = [found, slopes], [expected.blocks, expected.times(step)]
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-11, equal_nan=False), *pairs)
