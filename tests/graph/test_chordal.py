import jaxlie
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jaxlm
from jaxlm.graph import between, chordal_start
from tests.graphs import EDGES, TRUTH, World, matrices_of, poses_of, relative, ring


def test_exact_measurements_give_the_truth_from_any_start():
    start = np.where(np.arange(6)[:, None] == 2, TRUTH, 9.0)
    found = chordal_start(ring(relative(*TRUTH[EDGES.T])), poses_of(start), fixed=[2])
    assert_allclose(found.unit_complex_xy, poses_of(TRUTH).unit_complex_xy, atol=1e-10)


def test_each_component_in_space_keeps_its_first_pose():
    rng = np.random.default_rng(0)
    turns, places = Rotation.random(13, rng), rng.normal(size=(13, 3))
    i, j = np.vstack([EDGES, EDGES + 6]).T

    def rows(turns, places):
        return np.hstack([np.roll(turns.as_quat(), 1, 1), places])

    measured = rows(turns[i].inv() * turns[j], turns[i].inv().apply(places[j] - places[i]))
    factors = jaxlm.Factors(between, np.column_stack([i, j]), jaxlie.SE3(measured), sigma=0.1)
    start = np.where(np.arange(13)[:, None] % 6 == 0, rows(turns, places), np.eye(7)[0])
    found = chordal_start(jaxlm.FactorGraph([factors]), jaxlie.SE3(start)).wxyz_xyz
    assert_allclose(found[:, 4:], places, atol=1e-10)
    assert_allclose(np.abs(np.sum(found[:, :4] * rows(turns, places)[:, :4], 1)), 1)


def custom(factors):
    """The same factors, with a residual that jaxlm does not know."""
    return factors.replace(residual=lambda *arguments: factors.residual(*arguments))


def assert_true(world, found):
    assert_allclose(matrices_of(found["poses"]), world.poses, atol=1e-7)
    assert_allclose(found["points"], world.points, atol=1e-6)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("placed_by", ["prior", "position"])
@pytest.mark.parametrize("seen_by", ["sighting", "bearing_range", "bearing", "distance"])
def test_priors_and_fixes_place_the_poses_and_the_poses_place_the_points(dim, placed_by, seen_by):
    world = World(dim)
    place = world.factors(placed_by, [4] if placed_by == "prior" else [1, 4, 6])
    graph = jaxlm.FactorGraph([world.motion(), place, world.factors(seen_by)])
    assert_true(world, chordal_start(graph, world.unknown))


@pytest.mark.parametrize("placed_by", ["prior", "position"])
def test_custom_factors_place_the_poses_and_the_points(placed_by):
    world = World(2)
    groups = world.factors(placed_by, mounted=False), world.factors("sighting")
    graph = jaxlm.FactorGraph([world.motion(), *map(custom, groups)])
    assert_true(world, chordal_start(graph, world.unknown))


@pytest.mark.parametrize("known_by", ["fixed", "prior"])
def test_known_points_place_the_poses(known_by):
    world = World(3)
    groups = [world.motion(), world.factors("bearing", [2]), world.factors("distance", [2])]
    if known_by == "prior":
        groups.append(jaxlm.Factors(jaxlm.graph.prior, {"points": range(3)}, world.points))
    start = {**world.unknown, "points": world.points} if known_by == "fixed" else world.unknown
    fixed = "points" if known_by == "fixed" else None
    assert_true(world, chordal_start(jaxlm.FactorGraph(groups), start, fixed=fixed))


def test_a_fix_moves_nothing_along_an_axis_without_weight():
    world = World(3)
    fixes = world.factors("position", mounted=False, sigma=[1, 1, np.inf])
    fixes = fixes.replace(data=fixes.data[0] + [0, 0, 100])
    graph = jaxlm.FactorGraph([world.motion(), world.factors("prior", [1]), fixes])
    assert_allclose(
        matrices_of(chordal_start(graph, world.unknown)["poses"]), world.poses, atol=1e-9
    )


def test_one_fix_and_one_bearing_leave_no_cost():
    world = World(2)
    groups = world.motion(), world.factors("position", [3]), world.factors("bearing", [5])
    graph = jaxlm.FactorGraph(groups)
    assert graph.cost(chordal_start(graph, world.unknown)) < 1e-20


@pytest.mark.parametrize("sigma", [[1e-7, 1e-7, 1], [1e4, 1e4, 1e-3]])
def test_a_prior_counts_whatever_its_units(sigma):
    world = World(2)
    graph = jaxlm.FactorGraph([world.motion(), world.factors("prior", [4], sigma=sigma)])
    assert_allclose(
        matrices_of(chordal_start(graph, world.unknown)["poses"]), world.poses, atol=1e-7
    )
