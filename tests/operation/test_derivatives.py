"""Derivatives of whole solves, against closed forms and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from jaxlm import Options, losses
from tests.problems import START, T, central_differences, decay, decay_data

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow
WIGGLE = np.sin(5 * T)


def assert_matches_differences(function, at, derivative=jax.jacrev, rtol=1e-6):
    expected = central_differences(function, at)
    assert np.abs(expected).max(axis=tuple(range(expected.ndim - 1))).min() > 1e-6
    assert_allclose(derivative(function)(jnp.array(at)), expected, rtol=rtol, atol=rtol * 1e-2)


def large_residual(theta, **options):
    residual = lambda x: jnp.array([x**2 - theta, x - 3])  # noqa: E731
    return jaxlm.least_squares(residual, 2.0, options=Options(**options)).x


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, 2 / 7),
        pytest.param({"derivative": "gauss_newton"}, 2 / 5, marks=slow),
        pytest.param({"linear_solver": "cg"}, 2 / 7, marks=slow),
    ],
)
def test_the_residuals_curvature_counts_unless_it_is_waived(options, expected):
    assert_allclose(jax.grad(large_residual)(0.0, **options), expected, rtol=1e-9)


@slow
@pytest.mark.parametrize("solver", ["qr", "cg"])
def test_a_free_gauge_gives_the_derivative_of_least_norm(solver):
    matrix = np.array([[-1, 5, 0], [0, -5, 0.1], [-1, 0, 0.1]])

    def solve(target):
        options = Options(linear_solver=solver)
        return jaxlm.least_squares(lambda x: matrix @ x - target, np.zeros(3), options=options).x

    assert_allclose(jax.jacrev(solve)(jnp.array([1.0, 1, 3])), np.linalg.pinv(matrix), atol=1e-9)


@slow
def test_random_large_residuals_to_second_order():
    def solve(theta, mix, target):
        sol = jaxlm.least_squares(
            lambda x: jnp.tanh(mix @ x * theta[0]) + mix @ x - theta[1] * target, np.zeros(3)
        )
        return jnp.hstack([sol.x, sol.cost, sol.residual[0]])

    first, second = jax.jacrev(solve), jax.jacfwd(jax.jacrev(solve))
    for seed in range(5):
        rng, at = np.random.default_rng(seed), np.array([0.7, 1.1])
        data = rng.normal(size=(8, 3)), 2 * rng.normal(size=8)
        for function, derivative in ((solve, first), (first, second)):
            expected = central_differences(lambda theta, f=function, data=data: f(theta, *data), at)
            assert_allclose(derivative(at, *data), expected, rtol=1e-6, atol=1e-8)


def outputs(res):
    return jnp.hstack([jnp.ravel(a) for a in (res.params, res.cost, res.stderr, *res.multipliers)])


def weighted(solve, v):
    y = decay_data() + v[0] * WIGGLE
    return solve(lambda t, *p: decay(t * v[2], *p), T, y, START, sigma=0.05 + v[1] * T / 10)


def bounded(solve, v):
    return solve(
        decay,
        T,
        decay_data() + v[0] * WIGGLE,
        [2, 1, v[2] - 0.6],
        bounds=(0, [9, v[1], 9]),
        fixed="b",
    )


def robust(solve, v):
    return solve(decay, T * v[2], decay_data() + v[0] * WIGGLE, START, loss=losses.SoftL1(v[1]))


def counted(solve, v):
    counts = jnp.where(T[12] == T, 0, np.round(4 * decay_data()) * v[2])
    return solve(
        lambda t, *p: decay(t + v[0] * WIGGLE, *p) + v[1], T, counts, [9, 1, 1], noise="poisson"
    )


def constrained(solve, v):
    constraints = [
        jaxlm.Inequality(lambda p: 4 * v[1] - p[0] * p[1]),
        jaxlm.LinearEquality([v[2], 0, 1], 3.4),
    ]
    return solve(decay, T, decay_data() + v[0] * WIGGLE, START, constraints=constraints)


def gapped(solve, v):
    gaps = np.arange(len(T)) % 7 == 3
    y, t, sigma = (
        jnp.where(gaps, jnp.nan, a) for a in (decay_data() + v[0] * WIGGLE, T * v[2], v[1] + T)
    )
    return solve(
        lambda t, a, k, beta: a * jnp.exp(-((k * t) ** beta)), t, y, [3, 1, 0.8], sigma=sigma
    )


def correlated(solve, v):
    return solve(
        decay,
        T * v[2],
        decay_data() + v[0] * WIGGLE,
        START,
        sigma=np.eye(len(T)) + v[1] * np.outer(T, T) ** 2,
    )


@slow
@pytest.mark.parametrize(
    "problem", [weighted, bounded, robust, counted, constrained, gapped, correlated]
)
def test_parameters_cost_and_errors_follow_every_input(problem):
    assert_matches_differences(lambda v: outputs(problem(jaxlm.fit, v)), [0.1, 0.5, 1.0])


@slow
@pytest.mark.parametrize("problem", [bounded, robust])
def test_a_batch_has_the_derivatives_of_its_members(problem):
    def of(solve):
        return lambda v: outputs(problem(solve, v))

    at = np.array([0.1, 0.5, 1.0])
    assert_allclose(
        jax.jacrev(of(jaxlm.fit_batch))(at),
        central_differences(of(jaxlm.fit), at),
        rtol=1e-6,
        atol=1e-8,
    )


@slow
def test_second_derivatives_of_errors_under_constraints():
    assert_matches_differences(
        jax.grad(lambda v: jnp.sum(outputs(constrained(jaxlm.fit, v)))), [0.1, 0.5, 1.0], jax.jacrev
    )


@slow
@pytest.mark.newest
def test_nests_with_jit_vmap_and_scan():
    def total(scale):
        def body(x, target):
            x = jaxlm.least_squares(lambda x: x**3 - scale * target, x).x
            return x, x

        return jax.lax.scan(body, jnp.ones(()), jnp.array([1.0, 8.0]))[1].sum()

    scales = np.array([1.0, 27.0])
    with jax.checking_leaks():
        slopes = jax.jit(jax.vmap(jax.grad(jax.jit(total))))(scales)
    assert_allclose(slopes, scales ** (-2 / 3), rtol=1e-9)


def batch_by_vmap(model, t, y, starts):
    return jax.vmap(lambda y, start: jaxlm.fit(model, t, y, start))(y, starts)


@slow
@pytest.mark.parametrize("solve", [jaxlm.fit_batch, batch_by_vmap])
def test_a_masked_failure_leaves_the_gradient_right(solve):
    y, starts = decay_data(6), np.tile(START, (6, 1))
    y[0], y[2, 5], starts[4] = np.nan, np.inf, np.nan

    def loss(stretch, y):
        res = solve(lambda t, *p: decay(t**stretch, *p), T + 0.1, y, starts)
        return jnp.sum(
            jnp.where(res.success, res.params[:, 1] ** 2 + res.stderr[:, 0] + res.cost, 0)
        )

    def of_good_fits(stretch):
        fits = [jaxlm.fit(decay, (T + 0.1) ** stretch, row, START) for row in y[1::2]]
        return sum(res.params[1] ** 2 + res.stderr[0] + res.cost for res in fits)

    shared, own = jax.grad(loss, (0, 1))(1.1, y)
    assert_allclose(shared, central_differences(of_good_fits, 1.1)[0], rtol=1e-6)
    assert_array_equal(own[::2], 0)
    assert np.isfinite(own).all()


@slow
def test_a_failure_has_zero_derivative():
    assert jax.grad(large_residual)(0.0, max_iterations=1) == 0


@slow
def test_memory_does_not_grow_with_the_iterations():
    def working_bytes(limit):
        def loss(y):
            return jaxlm.fit(decay, T, y, START, options=Options(max_iterations=limit)).params.sum()

        return (
            jax.jit(jax.grad(loss))
            .lower(decay_data())
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert working_bytes(10) == working_bytes(1000)


def unrolled(residual, start, damping, steps, **keywords):
    options = Options(derivative="unrolled", max_iterations=steps, initial_damping=damping)
    return jaxlm.least_squares(residual, start, options=options, **keywords)


@slow
def test_one_unrolled_step_has_its_closed_form():
    slopes = jax.grad(lambda x, damping: unrolled(lambda x: 2 * (x - 5), x, damping, 1).x, (0, 1))(
        1.0, 3.0
    )
    assert_allclose(slopes, [3 / 4, -4 / 16])


@slow
def test_unrolled_steps_are_differentiated_as_they_ran():
    def solve(v):
        y = decay_data() + v[3] * WIGGLE
        sol = unrolled(
            lambda p: decay(T, *p) - y, jnp.append(v[:2], 0.1), v[2], 4, bounds=(0, [9, 9, 0.4])
        )
        return jnp.append(sol.x, sol.cost)

    assert_matches_differences(solve, [1.0, 2.0, 0.3, 0.1])


@slow
@pytest.mark.parametrize("steps", [12, 60], ids=["past NaN trials", "past convergence"])
def test_unrolled_derivatives_stay_finite(steps):
    assert_matches_differences(
        lambda v: unrolled(lambda x: jnp.log(x / v[0]), 7.0, 1e-3, steps).x, [0.02], rtol=1e-5
    )
