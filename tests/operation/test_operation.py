"""A solve as one operation of JAX: what `vmap` makes of it, what is traced, and where it runs."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from benchmarks import workloads
from jaxlm import Options, Status
from jaxlm.batch.schedule import Schedule, scheduled
from tests.problems import START, T, decay, decay_data

pytestmark = pytest.mark.newest

slow = pytest.mark.slow
CUBES = np.float32(np.arange(1, 17)) ** 3
T32, Y32, START32 = np.float32(T), np.float32(decay_data(12)), np.float32(START)


def cube_root(a, **keywords):
    return jaxlm.least_squares(lambda x: x**3 - a, jnp.ones_like(a), **keywords).x


def decay_params(y):
    return jaxlm.fit(decay, T32, y, START32).params


@pytest.fixture(scope="module")
def decay_optima():
    return np.array([jaxlm.fit(decay, T, np.float64(y), START).params for y in Y32])


def weighted_fit(stretch, y, sigma, start, floor):
    def model(t, *p):
        return decay(stretch * t, *p)

    return jaxlm.fit(model, T, y, start, sigma=sigma, bounds=(jnp.array([0, 0, floor]), 9))


# The outer map is over a closed-over value and a bound, the inner over sigma and the start.
nested_fits = jax.jit(
    jax.vmap(jax.vmap(weighted_fit, (None, 0, 1, 0, None)), (0, 1, None, None, 0))
)


@slow
@given(st.integers(0, 10**6))
def test_nested_maps_over_any_argument_give_what_loops_do(x64, seed):
    rng = np.random.default_rng(seed)
    stretches, floors = rng.uniform(0.8, 1.2, 2), np.array([0.0, 0.6])
    y, sigma = decay_data(5, 2, seed=seed), rng.uniform(1, 2, (len(T), 5))
    starts = START * rng.uniform(0.5, 2, (5, 3))
    y[1, 0, :4], y[3, 1] = np.nan, np.nan
    found = nested_fits(stretches, y, sigma, starts, floors)
    assert found.success.sum() == 9
    for i, j in [(0, 1), (1, 3), (1, rng.integers(5))]:
        if np.isnan(y[j, i]).all():
            assert found.status[i, j] == Status.TOO_FEW_POINTS
            continue
        one = weighted_fit(stretches[i], y[j, i], sigma[:, j], starts[j], floors[i])
        for field in ("params", "stderr", "cost", "dof", "status", "active_bounds"):
            assert_allclose(getattr(found, field)[i, j], getattr(one, field), 1e-9, err_msg=field)


@slow
@pytest.mark.compiler
def test_vmap_has_the_single_tolerance_gives_up_on_no_noise_and_keeps_far_starts():
    lines = workloads.curve(next(c for c in workloads.CURVES if len(c.truth) == 7), 300)
    rng = np.random.default_rng(0)
    far = np.float32(lines.p0 * np.exp(0.4 * rng.normal(size=lines.p0.shape)))
    noise = np.float32(rng.normal(0.3, 0.05, lines.y.shape))
    fit = partial(jaxlm.fit, lines.model, lines.x, options=Options(max_iterations=300))
    mapped, looped = jax.jit(jax.vmap(fit)), jax.jit(lambda *a: jax.lax.map(lambda b: fit(*b), a))

    near, alone = mapped(lines.y, lines.p0), looped(lines.y, lines.p0)
    assert near.success.all()
    assert near.optimality.max() <= 1e-5
    assert np.abs((near.params - alone.params) / alone.stderr).max() < 1e-3

    wins = [np.sum(solve(lines.y, far).cost < 1.001 * alone.cost) for solve in (mapped, looped)]
    assert 300 > wins[0] >= wins[1] > 100

    of_noise, alone = mapped(noise, lines.p0), looped(noise, lines.p0)
    assert_array_equal(alone.status[~of_noise.success], of_noise.status[~of_noise.success])
    assert of_noise.success.sum() >= alone.success.sum() > 100


@slow
def test_a_pose_has_its_gradient_under_vmap_within_scan(x64):
    points = np.random.default_rng(0).normal(size=(6, 3))
    shifts = np.random.default_rng(1).normal(size=(2, 9, 3))

    def translation(shift):
        sol = jaxlm.least_squares(
            lambda pose: jax.vmap(pose.apply)(points) - points - shift[None], jaxlie.SE3.identity()
        )
        return sol.x.translation()

    def total(shifts):
        add = lambda so_far, some: (so_far + jnp.sum(jax.vmap(translation)(some) ** 2), None)  # noqa: E731
        return jax.lax.scan(add, 0.0, shifts)[0]

    assert_allclose(jax.jit(jax.grad(total))(shifts), 2 * shifts, atol=1e-9)


@slow
def test_an_empty_map_and_a_map_over_random_keys():
    assert jax.vmap(cube_root)(CUBES[:0]).shape == (0,)
    keys = jax.random.split(jax.random.key(0), 9)
    draw = partial(jax.random.normal, shape=(4,))
    means = jax.vmap(lambda key: jaxlm.least_squares(lambda x: x - draw(key), 0.0).x)(keys)
    assert_allclose(means, jax.vmap(draw)(keys).mean(1), atol=1e-5)


@slow
def test_a_residual_may_sum_over_the_mapped_axis_and_print():
    seen = []

    def share(a):
        def residual(x):
            jax.debug.callback(seen.append, x)
            return x**3 - a / jax.lax.psum(a, "fits")

        return jaxlm.least_squares(residual, 1.0).x

    assert_allclose(jax.vmap(share, axis_name="fits")(CUBES[:3]) ** 3, CUBES[:3] / 36, rtol=1e-4)
    jax.effects_barrier()
    assert len(seen) > 3


@slow
def test_a_residual_may_hold_a_solve(x64):
    def inverse(root):
        return jaxlm.least_squares(lambda a: cube_root(a) - root, 5.0).x

    assert_allclose(jax.jit(jax.value_and_grad(inverse))(2.0), [8, 12], rtol=1e-9)


@pytest.mark.parametrize(("platform", "first_pass"), [("cpu", "lanes"), ("cuda", "stages")])
def test_the_solver_is_traced_once_when_it_is_lowered_and_for_that_platform(platform, first_pass):
    solvers = []
    slopes = jax.jit(jax.grad(lambda a: jax.vmap(jax.vmap(jax.jit(cube_root)))(a).sum()))
    with scheduled(Schedule(on_trace=solvers.append)):
        traced = slopes.trace(np.ones((3, 7), np.float32))
        assert "while" not in str(traced.jaxpr) and not solvers
        traced.lower(lowering_platforms=(platform,))
    assert solvers == [first_pass, "single"]


def marked_residual(p, y):
    return jax.lax.cbrt(decay(T32, *p)) - y


@pytest.mark.compiler
@pytest.mark.parametrize(
    ("mapped", "fallback", "budget", "copies"),
    [(False, True, 265, 3), (False, False, 62, 1), (True, True, 400, 3), (True, False, 130, 0)],
)
@pytest.mark.cpu
def test_the_compiler_is_given_few_fusions_and_few_copies_of_the_function(
    mapped, fallback, budget, copies
):
    def solve(y):
        options = Options(fallback=fallback)
        return jaxlm.least_squares(marked_residual, START32, (y,), options=options).x

    rows = np.tile(Y32, (20, 1))
    lowered = jax.jit(jax.vmap(solve)).lower(rows) if mapped else jax.jit(solve).lower(rows[0])
    program = lowered.compile().as_text()
    assert 20 < len(re.findall(r" fusion\(", program)) <= budget
    # Vector lanes have a cube root of their own.
    assert sum(" cbrt(" in part for part in program.split("\n\n")) <= copies


def mesh_of(kind):
    return jax.make_mesh((2,), ("fits",), axis_types=(kind,), devices=jax.devices("cpu")[:2])


def with_scan(a):
    def residual(x):
        return jax.lax.scan(lambda power, _: (power * x, None), 0 * a + 1, length=3)[0] - a

    return jaxlm.least_squares(residual, 0 * a + 1).x


@slow
@pytest.mark.parametrize(
    "roots",
    [
        lambda a: jaxlm.least_squares(lambda x: x**3 - a, jnp.ones(8)).x,
        jax.vmap(cube_root),
        with_scan,
        lambda a: jaxlm.least_squares(lambda x: jax.nn.relu(x) ** 3 - a, jnp.ones(8)).x,
    ],
    ids=["one solve", "vmap", "a loop in the residual", "a custom rule"],
)
def test_inside_the_callers_shard_map(roots):
    split = PartitionSpec("fits")
    sharded = jax.shard_map(roots, mesh=mesh_of(AxisType.Auto), in_specs=split, out_specs=split)
    found, pull_back = jax.vjp(jax.jit(sharded), CUBES)
    assert_allclose(found, np.cbrt(CUBES), rtol=1e-4)
    assert_allclose(pull_back(np.ones_like(CUBES))[0], CUBES ** (-2 / 3) / 3, rtol=1e-3)


@slow
def test_a_shared_value_gets_the_gradient_of_all_devices_in_a_shard_map():
    def total(scale, a):
        def residual(x, a):
            return x**3 - scale * a

        sols = jax.vmap(lambda a: jaxlm.least_squares(residual, 1.0, (a,)))(a)
        return jax.lax.psum(sols.x.sum(), "fits")

    specs = {"in_specs": (PartitionSpec(), PartitionSpec("fits")), "out_specs": PartitionSpec()}
    sharded = jax.shard_map(total, mesh=mesh_of(AxisType.Auto), **specs)
    assert_allclose(jax.jit(jax.grad(sharded))(1.0, CUBES), np.cbrt(CUBES).sum() / 3, rtol=1e-4)


@slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_map_over_sharded_data(kind, decay_optima):
    mesh = mesh_of(kind)
    with jax.set_mesh(mesh):
        y = jax.device_put(Y32, NamedSharding(mesh, PartitionSpec("fits")))
        found = jax.jit(jax.vmap(decay_params))(y)
    assert_allclose(found, decay_optima, rtol=1e-3)


WAYS = {
    "eager": lambda y: jaxlm.fit(decay, T32, y, START32).params,
    "batch": lambda y: jaxlm.fit_batch(decay, T32, y, START32).params,
    "jit": jax.jit(decay_params),
    "vmap": jax.vmap(decay_params),
    "grad": lambda y: jax.jit(jax.vjp, static_argnums=0)(decay_params, y)[0],
}


@slow
@pytest.mark.parametrize("way", WAYS)
def test_under_the_checks_that_jax_offers(way, decay_optima):
    rows = slice(None) if way in ("batch", "vmap") else 0
    y = jnp.asarray(Y32[rows])
    with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        found = WAYS[way](y)
        assert jax.config.jax_debug_nans and jax.config.jax_numpy_dtype_promotion == "strict"
    assert_allclose(found, decay_optima[rows], rtol=1e-3)


@slow
def test_with_jit_disabled():
    with jax.disable_jit():
        assert_allclose(jax.value_and_grad(cube_root)(8.0), [2, 1 / 12], rtol=1e-5)


@slow
@pytest.mark.parametrize("way", ["vmap", "batch"])
def test_exports_for_any_size_of_batch(way, decay_optima):
    any_batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"b, {len(T)}"), np.float32)
    exported = jax.export.export(jax.jit(WAYS[way]), platforms=["cpu", "cuda"])(any_batch)
    assert "callback" not in exported.mlir_module()
    rows = np.arange(5000 if way == "vmap" else 1) % len(Y32)
    assert_allclose(exported.call(Y32[rows]), decay_optima[rows], rtol=1e-3)
