import pickle
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from jaxlm import FactorGraph, Factors, Options, Status
from jaxlm.graph import between, reprojection
from jaxlm.linear.sparse.choice import solver_for
from jaxlm.manifolds import Sphere, local
from tests.graphs import (
    EDGES,
    INFORMATION,
    TRUTH,
    World,
    measurements,
    optimum,
    poses_of,
    ring,
    whitened,
)
from tests.manifolds.test_manifolds import Circle

START = poses_of(TRUTH)


def test_a_pose_graph_matches_scipy_in_float64():
    sol = ring(measurements()).solve(START, fixed=[0])
    best, cost = optimum(measurements())
    assert sol.success
    assert sol.x.unit_complex_xy.dtype == np.float64
    assert_allclose(sol.cost, cost, rtol=1e-12)
    assert_allclose(sol.x.unit_complex_xy, poses_of(best).unit_complex_xy, atol=1e-7)
    assert_allclose(sol.residual[0], whitened(best, measurements()), atol=1e-6)
    assert_array_equal(sol.x.unit_complex_xy[0], START.unit_complex_xy[0])


def test_a_free_gauge_solves_and_stays_near_its_start():
    sol = ring(measurements()).solve(START)
    assert sol.success
    assert_allclose(sol.cost, optimum(measurements())[1], rtol=1e-12)
    assert np.abs(sol.x.unit_complex_xy - START.unit_complex_xy).max() < 1


def test_new_data_neither_compile_nor_analyse_again(compilations):
    ring(measurements()).solve(START, fixed=[0])
    compilations.clear()
    analyses = solver_for.cache_info().misses
    sol = pickle.loads(pickle.dumps(ring(measurements(1)))).solve(START, fixed=np.arange(6) == 3)
    assert_allclose(sol.cost, optimum(measurements(1))[1], rtol=1e-12)
    assert not compilations
    assert solver_for.cache_info().misses == analyses


def test_a_start_that_is_not_finite_or_is_wholly_fixed_gets_a_status():
    broken = poses_of(np.where(np.arange(6)[:, None] == 2, np.nan, TRUTH))
    assert ring(measurements()).solve(broken).status == Status.NONFINITE_RESIDUAL
    sol = ring(measurements()).solve(START, fixed=True)
    assert sol.success
    assert_allclose(sol.cost, np.sum(whitened(TRUTH, measurements()) ** 2) / 2)


def test_heavy_damping_does_not_pass_for_convergence():
    options = Options(initial_damping=1e9, tolerance=0.5, max_iterations=3)
    chain = Factors(between, np.arange(400)[:, None] + [0, 1], np.ones(400))
    sol = FactorGraph([chain]).solve(np.zeros(401), options=options)
    assert sol.status == Status.MAX_ITERATIONS


def test_a_robust_loss_weighs_each_factor_as_a_whole(driver):
    measured = measurements() + 4 * (np.arange(9) == 6)[:, None] * [1, -1, 0.2]
    sol = driver(partial(ring(measured).solve, fixed=[0], loss=jaxlm.losses.Cauchy(2.0)))(START)
    best, cost = optimum(measured, rho=lambda z: 4 * np.log1p(z / 4))
    assert sol.success
    assert_allclose(sol.cost, cost, rtol=1e-11)
    assert_allclose(sol.x.unit_complex_xy, poses_of(best).unit_complex_xy, atol=1e-6)


@pytest.mark.slow
def test_mixed_kinds_components_and_idle_variables_solve(driver):
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(2, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    goals = np.array([[0.6, 0.8], [0.0, -1.0]])

    def scaled(direction, gain, offset, seen):
        return gain * direction.vector + offset[:3] + offset[3] - seen

    graph = FactorGraph(
        [
            Factors(local, {"up": [0, 2]}, Sphere(directions)),
            Factors(scaled, {"up": [0, 2], "gain": 0, "offset": 0}, 2 * directions + 1, sigma=0.1),
            Factors(lambda c, goal: c.point - goal, [("dial", [0, 1])], goals),
            Factors(lambda a, b: b - a - 1j, {"phase": [[0, 1], [3, 2], [1, 1]]}),
            Factors(between, {"phase": np.zeros((0, 2), int)}, np.zeros(0)),
        ]
    )
    values = {
        "up": Sphere(np.tile([0.0, 0.6, 0.8], (3, 1))),
        "gain": np.ones(1),
        "offset": np.array([[0.0, 0.0, 0.0, 0.25]]),
        "dial": Circle(np.tile([1.0, 0.0], (2, 1))),
        "phase": np.zeros(4, complex),
    }
    fixed = {"offset": [[False, False, False, True]], "phase": 0}
    sol = driver(partial(graph.solve, fixed=fixed))(values)
    assert sol.success
    assert_allclose(sol.cost, 0.5)
    assert_allclose(sol.x["up"].vector[::2], directions, atol=1e-8)
    assert_array_equal(sol.x["up"].vector[1], values["up"].vector[1])
    assert_allclose(sol.x["gain"], [2], rtol=1e-8)
    assert_allclose(sol.x["offset"], [[0.75, 0.75, 0.75, 0.25]], rtol=1e-8)
    assert_allclose(sol.x["dial"].point, goals, atol=1e-8)
    assert_allclose([sol.x["phase"][1], sol.x["phase"][2] - sol.x["phase"][3]], 1j, atol=1e-8)


def bundle():
    rng = np.random.default_rng(0)
    cameras = np.hstack([rng.normal(0, 0.3, (3, 6)) - np.eye(6)[5] * 6, [[50.0, 0, 0]] * 3])
    points = rng.normal(size=(14, 3))
    camera, point = np.indices((3, 14)).reshape(2, -1)
    pixels = reprojection(cameras[camera], points[point], np.zeros((1, 2)))
    pixels = pixels + rng.normal(0, 0.1, pixels.shape)
    factors = Factors(reprojection, {"cameras": camera, "points": point}, pixels)
    return FactorGraph([factors]), {"cameras": cameras, "points": points + 0.05}


@pytest.mark.slow
@pytest.mark.parametrize("linear_solver", [None, "cg"])
def test_bundle_adjustment_matches_scipy(linear_solver, driver):
    from scipy.spatial.transform import Rotation

    graph, values = bundle()
    (camera, point), (pixels,) = graph.factors[0].indices.T, graph.factors[0].data

    def residual(x):
        c, p = x[:18].reshape(3, 6)[camera], x[18:].reshape(-1, 3)[point]
        p = Rotation.from_rotvec(c[:, :3]).apply(p) + c[:, 3:]
        return (-50 * p[:, :2] / p[:, 2:] - pixels).ravel()

    start = np.concatenate([values["cameras"][:, :6].ravel(), values["points"].ravel()])
    best = scipy.optimize.least_squares(residual, start, method="lm", ftol=1e-14, xtol=1e-14)
    fixed = {"cameras": np.arange(9)[None] >= 6}
    sol = driver(partial(graph.solve, fixed=fixed, options=Options(linear_solver=linear_solver)))(
        values
    )
    assert sol.success
    assert_allclose(sol.cost, best.cost, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("linear_solver", ["cholesky", "schur", "cg"])
def test_solves_export_for_cuda_without_callbacks(linear_solver):
    graph, values = bundle()

    def cost(graph, values):
        return graph.solve(values, options=Options(linear_solver=linear_solver)).x["points"].sum()

    arguments = jax.tree.map(jnp.asarray, (graph, values))
    leaves, tree = jax.tree.flatten(arguments)
    flat = jax.jit(jax.grad(lambda leaves: cost(*tree.unflatten(leaves))))
    module = jax.export.export(flat, platforms=["cuda"])(leaves).mlir_module()
    assert "stablehlo.while" in module
    assert not re.findall(r"custom_call @\w*(?:callback|lapack)", module)


@pytest.mark.slow
def test_ready_factors_and_marginals_export_for_cuda_without_callbacks():
    world = World(3)
    graph = FactorGraph(world.factors(name) for name in ("prior", "position", "bearing_range"))
    leaves, tree = jax.tree.flatten(jax.device_put(world.truth))

    def uncertainty(leaves):
        best = graph.solve(tree.unflatten(leaves)).x
        return graph.marginals(best)["points"], graph.joint_marginals(best, {"points": [0, 1]})

    module = jax.export.export(jax.jit(uncertainty), platforms=["cuda"])(leaves).mlir_module()
    assert "stablehlo.while" in module
    assert not re.findall(r"custom_call @\w*(?:callback|lapack)", module)


ONE = poses_of(np.zeros((9, 3)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Factors(between, EDGES * 1.0, ONE), "integer indices"),
        (lambda: Factors(between, EDGES - 1, ONE), "counted from 0"),
        (lambda: Factors(between, {"a": [0, 1], "b": [0]}), r"lengths \[1, 2\]"),
        (lambda: Factors(between, EDGES, ONE, sigma=0.0), "sigma must be positive"),
        (lambda: Factors(between, EDGES, ONE, information=-INFORMATION), "semidefinite"),
        (lambda: Factors(between, EDGES, ONE, sigma=1, information=INFORMATION), "one of them"),
        (lambda: Factors(between, EDGES, ONE, sigma=np.ones(9)), r"\(9, 1\) for each factor"),
        (lambda: Factors(between, EDGES, ONE, information=np.eye(2)), "information has shape"),
        (lambda: Factors(between, EDGES + 1, ONE), "index 6, but values holds 6"),
        (lambda: Factors(between, EDGES[:4], ONE), "there are 4 factors"),
        (lambda: Factors(between, EDGES.T), "column_stack"),
        (lambda: Factors(between, {"poses": EDGES}, ONE), "values is no dict"),
        (lambda: Factors(between, EDGES, np.ones((9, 3))), "between got SE2, SE2"),
        (lambda: Factors(between, EDGES, ONE, jac=lambda *_: jnp.eye(3)), "one for each variable"),
        (lambda: [], "no factors"),
    ],
)
def test_bad_factors_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        FactorGraph(build()).solve(START)


@pytest.mark.parametrize(
    ("values", "settings", "message"),
    [
        ([START, START], {}, "jaxlm.manifolds.stack"),
        (poses_of(TRUTH[0]), {}, "first axis"),
        ({"a": START, "b": START}, {}, "names no values"),
        (START, {"fixed": [6]}, "fixed has index 6"),
        (START, {"fixed": [True, False]}, "one for each of the 6"),
        (START, {"options": Options(linear_solver="qr")}, "'cholesky' or 'cg'"),
        (START, {"options": Options(linear_solver="schur")}, "no factor joins two"),
        (START, {"constraints": 3.0 * np.ones(1)}, "Use jaxlm.Equality"),
    ],
)
def test_bad_arguments_are_named(values, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ring(measurements()).solve(values, **settings)


def test_a_graph_can_be_watched_and_stopped(capsys):
    steps = Factors(lambda a, b, gap: b**3 - a**3 - gap, [[0, 1], [1, 2]], [7.0, 19.0])
    graph, seen = FactorGraph(steps, fixed=[0]), []
    watched = graph.solve(np.ones(3), options=Options(verbose=True, callback=seen.append))
    assert watched.success
    assert_allclose(watched.x, [1, 2, 3])
    assert len(capsys.readouterr().out.splitlines()) == len(seen) + 2 == watched.iterations + 3
    stopped = graph.solve(np.ones(3), options=Options(callback=lambda p: p.cost < 1))
    assert stopped.status == Status.STOPPED
    assert_array_equal(stopped.x, next(p.x for p in seen if p.cost < 1))


def test_a_plateau_is_no_success(driver):
    far = Factors(between, [[0, 1]], [20.0], loss=jaxlm.losses.Tukey(2.0))
    assert driver(FactorGraph([far], fixed=[0]).solve)(np.zeros(3)).status == Status.FLAT


@pytest.mark.slow
def test_a_jacobian_that_is_not_finite_is_repaired(driver):
    t = np.arange(6.0)
    power = Factors(lambda p, t, y: (p[0] * t) ** p[1] - y, [[0]] * 6, (t, (3 * t) ** 0.4))
    assert_allclose(driver(FactorGraph([power]).solve)(np.array([[2, 0.5]])).x, [[3, 0.4]])


def test_a_graph_copies_what_is_fixed_and_tells_flags_from_indices():
    fixed, factors = [0, 1], Factors(between, [[0, 1]], [1.0])
    graph = FactorGraph([factors], fixed=fixed)
    fixed.pop()
    assert graph.fixed == [0, 1]
    assert jax.tree.structure(graph) == jax.tree.structure(graph.replace(fixed=[0, 1]))
    assert jax.tree.structure(graph) != jax.tree.structure(graph.replace(fixed=[False, True]))


def test_a_jac_beside_a_ready_residual_sees_todays_values():
    sign = [1.0]
    jac = lambda a, b, gap: (-sign[0], sign[0])  # noqa: E731
    graph = FactorGraph([Factors(between, [[0, 1]], [2.0], jac=jac)])
    assert graph.solve(np.zeros(2), fixed=[0]).success
    sign[0] = -1.0
    assert not graph.solve(np.zeros(2), fixed=[0]).success
