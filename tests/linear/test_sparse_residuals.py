"""Plain residuals with sparse Jacobians, whose pattern is given or found."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

import jaxlm
import jaxlm.compat.scipy
from benchmarks import sparse_workloads
from jaxlm import Options, Status
from jaxlm.linear.sparse.blocks import Kind
from jaxlm.linear.sparse.matrix import Pattern
from jaxlm.problems.colouring import colouring_of

N = 240
T = np.linspace(0, 6, N)
Y = np.sin(T) + 0.1 * np.random.default_rng(0).normal(size=N)


def bends(n):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))


def smoothing_matrix(n, weight):
    return sp.vstack([sp.eye_array(n), weight * bends(n)]).tocsr()


def smooth(x, y=Y, weight=30.0, xp=jnp):
    return xp.concatenate([x - y, weight * (x[2:] - 2 * x[1:-1] + x[:-2])])


def smoothed(y, weight=30.0):
    """By the augmented system, which does not square the condition number."""
    n, stiff = len(y), weight * bends(len(y))
    system = sp.block_array([[sp.eye_array(n), stiff.T], [stiff, -sp.eye_array(n - 2)]])
    return spsolve(system.tocsc(), np.append(y, np.zeros(n - 2)))[:n]


def largest_array(function, *arguments):
    """The most entries of any array in the program, with the solver's loop."""
    text = jax.jit(function).lower(*arguments).as_text()
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", text))
    return max(np.prod([int(n) for n in shape[:-1].split("x")]) for shape in shapes)


@given(st.integers(0, 10**6), st.sampled_from([1, 2, 3]), st.integers(0, 2), st.integers(0, 2))
def test_coloured_products_give_any_sparse_matrix(seed, dim, dense_rows, dense_columns):
    rng, size = np.random.default_rng(seed), 90
    matrix = rng.normal(size=(70, size)) * (rng.random((70, size)) < rng.uniform(0.005, 0.06))
    matrix[rng.choice(70, dense_rows)] = 1.5
    matrix[:, rng.choice(size, dense_columns)] = -0.5
    kinds = (Kind(30, 1), Kind(60 // dim, dim))
    colouring = colouring_of(Pattern(sp.csr_array(matrix)), kinds, True)
    seeds = colouring.colours == np.arange(colouring.count)[:, None]
    table = np.append(seeds @ matrix.T, matrix[colouring.pulled])
    found = colouring.packing.matrix(table[colouring.sources])
    assert colouring.count < 30
    np.testing.assert_allclose(found.to_scipy().toarray(), matrix, atol=1e-15)
    both, v, w = found.stacked_on(found), rng.normal(size=size), rng.normal(size=140)
    twice = np.vstack([matrix, matrix])
    np.testing.assert_allclose(both.times(v), twice @ v, atol=1e-12)
    np.testing.assert_allclose(both.transposed(w), w @ twice, atol=1e-12)
    np.testing.assert_allclose(both.with_rows_scaled(w).column_squares(), w**2 @ twice**2)


@pytest.mark.parametrize("make", sparse_workloads.WORKLOADS.values())
def test_a_found_pattern_leads_to_the_optimum(make):
    residual, start, _ = make(jnp, 1200)
    sol = jaxlm.least_squares(residual, start)
    assert sol.success and sol.iterations < 25 and "dense" not in sol.message
    with jax.enable_x64(True):
        jacobian = sp.csc_array(np.asarray(jax.jit(jax.jacfwd(residual))(sol.x)))
    step = spsolve(jacobian.T @ jacobian, jacobian.T @ sol.residual)
    assert np.abs(step).max() < 1e-7


@pytest.mark.parametrize("weight", [1e4, 1e7, 1e9])
def test_a_problem_too_stiff_for_its_normal_equations(weight):
    y = np.tile(Y, 10) + np.linspace(0, 1, 10 * N)
    sol = jaxlm.least_squares(smooth, np.zeros(len(y)), (y, weight))
    assert sol.success and sol.iterations < 20
    np.testing.assert_allclose(sol.x, smoothed(y, weight), atol=1e-6)


def test_numpy_code_is_differenced_by_colours():
    calls = []

    def residual(x):
        calls.append(1)
        return np.sinh(smooth(np.asarray(x), xp=np) / 30)

    pattern = smoothing_matrix(N, 1)
    sol = jaxlm.least_squares(residual, np.zeros(N), jac_sparsity=pattern, fixed=np.arange(N) == 7)
    assert sol.success and sol.derivatives == "differences" and sol.x[7] == 0
    assert len(calls) < N
    rest = lambda x: residual(np.insert(x, 7, 0))  # noqa: E731
    expected = scipy.optimize.least_squares(rest, np.zeros(N - 1), method="lm", ftol=1e-15).x
    np.testing.assert_allclose(np.delete(sol.x, 7), expected, atol=1e-6)


def test_large_numpy_code_is_traced_to_find_its_pattern():
    residual, start, _ = sparse_workloads.smoother(np, 1000)
    sol = jaxlm.least_squares(residual, start)
    assert sol.success and sol.derivatives == "exact"


def test_a_sparse_jac_stays_sparse():
    matrix = smoothing_matrix(N, 30.0)
    sol = jaxlm.least_squares(smooth, np.zeros(N), jac=lambda x: matrix, jac_sparsity=matrix)
    np.testing.assert_allclose(sol.x, smoothed(Y), atol=1e-9)
    with pytest.raises(ValueError, match=r"lacks the entry \[240, 0\], which jac"):
        jaxlm.least_squares(
            smooth, Y, jac=lambda x: matrix, jac_sparsity=sp.eye_array(2 * N - 2, N)
        )


@pytest.mark.parametrize("xp", [jnp, np])
@pytest.mark.parametrize("start", [1.0, 0.0], ids=["at the start", "only later"])
def test_a_missing_entry_is_named(xp, start):
    def residual(x):
        x = xp.asarray(x)
        return xp.append(x - 2, x[3] * x[17])

    pattern = np.vstack([np.eye(20), np.eye(20)[3]])
    with pytest.raises(ValueError, match=r"jac_sparsity lacks the entry \[20, 17\]"):
        jaxlm.least_squares(residual, np.full(20, start), jac_sparsity=pattern)
    with pytest.raises(ValueError, match=r"jac_sparsity lacks the entry \[20, 17\]"):
        jaxlm.compat.scipy.least_squares(residual, np.full(20, start), jac_sparsity=pattern)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"jac_sparsity": np.eye(3)}, r"shape \(3, 3\). Give \(2, 2\)"),
        ({"jac_sparsity": np.zeros((2, 2))}, "all zeros"),
        ({"jac_sparsity": np.eye(2), "options": Options(linear_solver="qr")}, "linear_solver"),
    ],
)
def test_refuses_a_bad_pattern(settings, message):
    with pytest.raises(ValueError, match=message):
        jaxlm.least_squares(lambda x: x - 1, np.zeros(2), **settings)


def test_dense_rows_and_columns(driver):
    """Only the dense row fixes the level, so the rest of the matrix is singular."""
    steps = np.diff(Y)

    def residual(p):
        x, gain = p
        return jnp.concatenate(
            [jnp.diff(x) - gain * steps, x.mean()[None] - 3, gain[None] ** 3 - 8]
        )

    sol = driver(lambda x: jaxlm.least_squares(residual, (x, 1.0)))(np.zeros(N))
    assert sol.success and sol.iterations < 15
    np.testing.assert_allclose(sol.x[0], 2 * (Y - Y.mean()) + 3, atol=1e-9)


def test_many_bounds(driver):
    def solve(weight):
        return jaxlm.least_squares(smooth, np.zeros(N), (Y, weight), bounds=(-0.3, 0.4))

    solve, target = driver(solve), np.append(Y, np.zeros(N - 2))
    for weight, least_active in [(3.0, 20), (3000.0, 2)]:
        sol, matrix = solve(weight), smoothing_matrix(N, weight).toarray()
        expected = scipy.optimize.lsq_linear(matrix, target, (-0.3, 0.4), "bvls", tol=1e-14)
        assert sol.success and sol.iterations < 10
        np.testing.assert_allclose(sol.x, expected.x, atol=1e-8)
        assert np.count_nonzero(sol.active_bounds) >= least_active


def test_a_robust_loss():
    y = np.where(np.arange(N) % 17 == 0, 5, Y)
    sol = jaxlm.least_squares(smooth, np.zeros(N), (y,), loss=jaxlm.losses.Huber(0.2))
    pull = smoothing_matrix(N, 30.0).T @ np.clip(sol.residual, -0.2, 0.2)
    assert sol.success and sol.iterations < 40 and np.abs(pull).max() < 1e-7


def test_constraints():
    rises = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(N - 1, N))
    wanted = [jaxlm.LinearInequality(rises, 0), jaxlm.Equality(lambda x: x.mean() - 0.5)]
    y = T / 3 + Y / 2
    sol = jaxlm.least_squares(lambda x: x - y, np.zeros(N), constraints=wanted)
    expected = scipy.optimize.isotonic_regression(y).x
    assert sol.success
    np.testing.assert_allclose(sol.x, expected - expected.mean() + 0.5, atol=1e-7)


def test_a_slope_that_is_not_finite_is_repaired():
    sol = jaxlm.least_squares(lambda x: jnp.sqrt(x) - T, np.zeros(N), bounds=(0, None))
    assert sol.success
    np.testing.assert_allclose(sol.x, T**2, atol=1e-9)
    broken = jaxlm.least_squares(lambda x: x - np.where(T > 3, np.nan, 1), np.zeros(N))
    assert broken.status == Status.NONFINITE_RESIDUAL and "residual 120" in broken.message


def test_complex_values_and_errors():
    target = np.exp(1j * T)
    residual = lambda z: jnp.append(z - target, z[1:] - z[:-1])  # noqa: E731
    matrix = sp.vstack([sp.eye_array(N), sp.eye_array(N - 1, N, k=1) - sp.eye_array(N - 1, N)])
    inverse = np.linalg.inv((matrix.T @ matrix).toarray())
    sol = jaxlm.least_squares(residual, np.zeros(N, complex), errors="absolute")
    np.testing.assert_allclose(sol.x, inverse @ target, atol=1e-9)
    np.testing.assert_allclose(sol.stderr.real, np.sqrt(inverse.diagonal()))


def test_other_indices_get_another_pattern():
    def residual(x, partner):
        return jnp.append(x - Y, x - x[partner])

    for seed in (0, 1):
        partner = np.random.default_rng(seed).permutation(N)
        gaps = np.eye(N) - np.eye(N)[partner]
        sol = jaxlm.least_squares(residual, np.zeros(N), (partner,))
        np.testing.assert_allclose(sol.x, np.linalg.solve(np.eye(N) + gaps.T @ gaps, Y), atol=1e-9)


@pytest.mark.slow
def test_a_large_dense_solve_says_why(caplog):
    y = np.tile(Y, 5)
    with caplog.at_level("INFO", "jaxlm"):
        sol = jaxlm.least_squares(
            lambda x: jnp.append(jnp.cumsum(x) - y, x), y, options=Options(max_iterations=0)
        )
    assert "cumsum" in sol.message and "cumsum" in caplog.text


@pytest.mark.slow
@pytest.mark.newest
def test_grad_of_vmap_forms_no_dense_matrix(x64):
    n = 5 * N
    ys = np.stack([np.tile(Y, 5), np.tile(-Y, 5), np.full(n, np.nan)])

    def fitted(weight):
        def solve(y):
            return jaxlm.least_squares(smooth, np.zeros(n), (y, weight))

        sols = jax.vmap(solve)(ys)
        return jnp.sum(sols.x[:2] ** 2), sols.success

    both = jax.jit(jax.value_and_grad(fitted, has_aux=True))
    (_, success), slope = both(30.0)
    assert success.tolist() == [True, True, False]
    change = (both(30.0001)[0][0] - both(29.9999)[0][0]) / 2e-4
    np.testing.assert_allclose(slope, change, rtol=1e-4)
    assert largest_array(both, 30.0) < n * n


@pytest.mark.slow
def test_the_derivative_through_a_loop_that_has_no_reverse_mode(x64):
    def fitted(rate):
        def residual(x):
            def advance(state):
                return state[0] + 1, state[1] + 0.1 * jnp.sin(rate * state[1])

            return smooth(jax.lax.while_loop(lambda state: state[0] < 3, advance, (0, x))[1])

        return jnp.sum(jaxlm.least_squares(residual, np.zeros(N)).x ** 2)

    change = (fitted(1.0001) - fitted(0.9999)) / 2e-4
    np.testing.assert_allclose(jax.jit(jax.grad(fitted))(1.0), change, rtol=1e-6)


@pytest.mark.slow
def test_an_equation_in_float32():
    """The smallest eigenvalue of JᵀJ is below float32's rounding."""
    residual, start, _ = sparse_workloads.bratu(jnp, 100**2)
    expected = jaxlm.least_squares(residual, start).x
    sol = jax.jit(lambda x: jaxlm.least_squares(residual, x))(start)
    assert sol.success and sol.iterations < 12 and sol.x.dtype == np.float32
    np.testing.assert_allclose(sol.x, expected, atol=1e-4)


@pytest.mark.slow
def test_a_wrong_pattern_under_jit_gets_a_status():
    def solve(coupling):
        residual = lambda x: x - 2 + coupling * x[::-1] ** 2  # noqa: E731
        return jaxlm.least_squares(residual, np.zeros(6), jac_sparsity=np.eye(6)).status

    statuses = jax.jit(jax.vmap(solve))(np.array([0, 0.01]))
    assert statuses.tolist() == [Status.ZERO_RESIDUAL, Status.INVALID_INPUT]
