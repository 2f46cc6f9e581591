"""What pipelines ask of a solve: aux, optimality, no fallback, and derivatives of capped steps."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from jaxlm import Options, Status
from tests.problems import (
    START,
    T,
    central_differences,
    decay,
    decay_data,
    decay_jacobian,
    decay_numpy,
    line,
    rosenbrock,
)

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow
Y = decay_data()


def with_aux(x, a):
    return x**3 - a, {"square": a * x**2, "is_large": x > 2.5, "unit": "m", "none": None}


def with_plain_aux(x, a):
    return math.pow(x, 3) - a, {"square": a * float(x) ** 2, "is_large": x > 2.5, "unit": "m"}


def with_numpy_aux(x, a):
    return np.exp(3 * np.log(x)) - a, {"square": a * np.square(x), "is_large": x > 2.5, "unit": "m"}


@pytest.mark.parametrize("residual", [with_aux, with_plain_aux, with_numpy_aux])
def test_aux_is_that_at_the_solution(residual):
    sol = jaxlm.least_squares(residual, 1.0, (8.0,), has_aux=True)
    assert sol.success and abs(sol.residual) < 1e-9
    assert (sol.aux["square"], sol.aux["is_large"], sol.aux["unit"]) == (pytest.approx(32), 0, "m")
    assert jaxlm.least_squares(lambda x: x - 1, 0.0).aux is None


@slow
@pytest.mark.parametrize("residual", [with_aux, with_numpy_aux])
def test_aux_of_a_batch_and_of_many_starts(residual):
    sols = jaxlm.least_squares_batch(residual, 1.0, (np.array([8.0, 27]),), has_aux=True)
    assert_allclose(sols.aux["square"], [32, 243])
    assert_array_equal(sols.aux["is_large"], [False, True])
    found = jaxlm.multistart(with_aux, 1.0, (8.0,), key=0, starts=4, has_aux=True)
    assert_allclose(found.best.aux["square"], 32)


@slow
@pytest.mark.newest
def test_aux_has_derivatives_which_a_failure_does_not_spoil():
    def total(scale, cubes):
        def one(a):
            sol = jaxlm.least_squares(lambda x: with_aux(x, scale * a), 1.0, has_aux=True)
            return jnp.where(sol.success, sol.aux["square"], 0)

        return jax.vmap(one)(cubes).sum()

    cubes = np.r_[np.arange(1.0, 10), np.nan]
    shared, own = jax.jit(jax.grad(total, (0, 1)))(1.0, cubes)
    assert_allclose(own, np.nan_to_num(5 / 3 * cubes ** (2 / 3)), rtol=1e-9)
    assert_allclose(shared, 5 / 3 * np.nansum(cubes ** (5 / 3)), rtol=1e-9)


def test_a_residual_without_its_aux_is_refused():
    with pytest.raises(TypeError, match=r"has_aux.*\(residual, aux\)"):
        jaxlm.least_squares(lambda x: x - 1, np.zeros(2), has_aux=True)


def relative_offset(params, y):
    jacobian, residual = decay_jacobian(T, *params), decay_numpy(T, *params) - y
    return np.linalg.norm(np.linalg.qr(jacobian)[0].T @ residual) / np.linalg.norm(residual)


@pytest.mark.parametrize("options", [Options(max_iterations=2), Options(tolerance=1e-3)])
def test_optimality_is_the_share_that_a_step_could_remove(options, driver):
    res = driver(partial(jaxlm.fit, decay, T, p0=START, options=options))(Y)
    assert_allclose(res.optimality, relative_offset(np.asarray(res.params), Y), rtol=1e-6)
    assert res.success == (res.optimality <= 1e-3) == (options.tolerance is not None)


@slow
def test_every_kind_of_result_has_its_optimality():
    ys, loose = decay_data(3), Options(tolerance=1e-3)
    batch = jaxlm.fit_batch(decay, T, ys, START, options=loose)
    assert_allclose(batch.optimality, list(map(relative_offset, batch.params, ys)), rtol=1e-4)
    steps = jaxlm.Factors(jaxlm.graph.between, [[0, 1], [1, 2], [0, 2]], [1.0, 1.0, 2.3])
    results = [
        jaxlm.least_squares(rosenbrock, [-1.2, 1.0], options=loose),
        jaxlm.least_squares(lambda x: x**2 - 2, 1.0, options=loose),
        jaxlm.fit(
            decay, T, Y, START, constraints=jaxlm.LinearEquality([1, 0, 0], 3), options=loose
        ),
        jaxlm.fit_global(decay, T, ys, {"a": 2, "k": 1, "b": 0}, shared="k", options=loose),
        jaxlm.FactorGraph([steps], fixed=[0]).solve(np.zeros(3), options=loose),
    ]
    for result in results:
        assert result.success and result.optimality.shape == () and 0 <= result.optimality <= 1e-3
    state = jaxlm.init(lambda p: decay(T, *p) - Y, START)
    assert_allclose(state.optimality, relative_offset(START, Y))


def capped_root(a, wanted=True):
    options = Options(max_iterations=2, differentiate_unconverged=wanted)
    return jaxlm.least_squares(lambda x: x**3 - a, 1.0, options=options)


def capped_graph(a):
    options = Options(max_iterations=1, differentiate_unconverged=True)
    factors = jaxlm.Factors(lambda x, a: x**3 - a, [[0]], a[None])
    sol = jaxlm.FactorGraph([factors]).solve(jnp.full(1, 1.9), options=options)
    return jax.tree.map(jnp.squeeze, sol)


@slow
@pytest.mark.parametrize(
    ("solve", "cubes"),
    [(capped_root, 3.0), (jax.vmap(capped_root), np.linspace(2, 3, 9)), (capped_graph, 8.0)],
    ids=["alone", "vmap", "graph"],
)
def test_a_capped_solve_may_have_the_implicit_derivative_at_its_last_point(solve, cubes):
    slopes, sol = jax.grad(lambda a: ((sol := solve(a)).x.sum(), sol), has_aux=True)(cubes)
    assert_array_equal(sol.status, Status.MAX_ITERATIONS)
    x = sol.x
    assert_allclose(slopes, 3 * x**2 / (9 * x**4 + 6 * x * (x**3 - cubes)), rtol=1e-7)


@slow
def test_a_solve_that_never_ran_has_no_derivative_even_so():
    assert jax.grad(lambda a: capped_root(a).x)(np.nan) == 0


@pytest.mark.parametrize("name", ["fallback", "differentiate_unconverged"])
def test_a_switch_must_be_true_or_false(name):
    with pytest.raises(ValueError, match=f"{name}.*True or False"):
        Options(**{name: "no"})


TROUBLE = {
    "saddle": (lambda x: jnp.array([x.sum() - 2, 1 - (x[0] - x[1]) ** 2]), np.ones(2)),
    "repair": (lambda x: jnp.linalg.norm(x[None] - np.eye(3, 2), axis=1) - 1, np.zeros(2)),
    "ill-conditioned": (lambda p: line(1.7e9 + T, *p) - Y, np.ones(2)),
}


@slow
@pytest.mark.parametrize("solver", [None, "cholesky"])
@pytest.mark.parametrize("name", TROUBLE)
def test_without_the_fallback_trouble_is_a_failure_that_says_so(name, solver):
    residual, start = TROUBLE[name]
    options = Options(fallback=False, linear_solver=solver)
    sol = jax.jit(partial(jaxlm.least_squares, residual, options=options))(start)
    assert sol.status == Status.NEEDS_FALLBACK and not sol.success
    assert "fallback=True" in sol.message
    assert jaxlm.least_squares(residual, start, options=Options(fallback=False)).success


@slow
@pytest.mark.parametrize("form", ["batch", "vmap"])
def test_a_start_on_the_tip_of_a_norm_is_left_for_the_minimum(form):
    residual, tip = TROUBLE["repair"]
    solve = {
        "batch": partial(jaxlm.least_squares_batch, residual),
        "vmap": jax.jit(jax.vmap(partial(jaxlm.least_squares, residual))),
    }[form]
    sol = solve(np.stack([tip, tip + 0.5]))
    peer = scipy.optimize.least_squares(residual, tip + 0.5)
    assert sol.success.all()
    assert_allclose(sol.cost, peer.cost, rtol=1e-6)


@slow
@pytest.mark.parametrize("fits", [(), (3,)])
def test_without_the_fallback_ordinary_fits_and_their_gradients_are_the_same(fits):
    y = decay_data(*fits)

    def rates(y):
        fit = partial(jaxlm.fit, decay, T, p0=START, options=Options(fallback=False))
        return (jax.vmap(fit) if fits else fit)(y).params[..., 1].sum()

    def eagerly(y):
        return sum(jaxlm.fit(decay, T, row, START).params[1] for row in y.reshape(-1, len(T)))

    value, slopes = jax.jit(jax.value_and_grad(rates))(y)
    assert_allclose(value, eagerly(y), rtol=1e-10)
    assert_allclose(slopes.ravel(), central_differences(eagerly, y).ravel(), atol=1e-7)


def stepped(v, steps, **keywords):
    def residual(p):
        return decay(T, *p) - v[3] * Y

    state = jaxlm.init(residual, v[:3], **keywords)
    if isinstance(v, np.ndarray):
        for _ in range(steps):
            state = jaxlm.step(residual, state, **keywords)
    else:
        advance = lambda state, _: (jaxlm.step(residual, state, **keywords), None)  # noqa: E731
        state = jax.lax.scan(advance, state, length=steps)[0]
    return jnp.append(state.x, state.cost)


@slow
@pytest.mark.parametrize(
    ("steps", "keywords", "rtol"),
    [
        (2, {}, 1e-2),
        (3, {"options": Options(damping="nielsen"), "bounds": (0, [9, 9, 0.4])}, 1e-5),
        (30, {}, 1e-5),
    ],
    ids=["within a trust region", "Nielsen's with a bound", "to the end"],
)
def test_steps_have_the_derivative_of_what_they_did(steps, keywords, rtol):
    at, solve = np.array([1.0, 2.0, 0.1, 1.0]), partial(stepped, steps=steps, **keywords)
    expected = central_differences(solve, at)
    assert np.abs(expected).max() > 1
    assert_allclose(jax.jit(jax.jacrev(solve))(at), expected, rtol=rtol, atol=rtol / 10)


@slow
@pytest.mark.newest
def test_a_start_that_is_optimal_has_the_derivative_of_the_optimum():
    def root(a):
        state = jaxlm.init(lambda x: x**3 - a, 2.0)
        return jaxlm.step(lambda x: x**3 - a, state).x + state.x

    assert_allclose(jax.grad(root)(8.0), 2 / 12)
