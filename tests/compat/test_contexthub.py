import array

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxlm.compat import contexthub as hub
from jaxlm.compat.contexthub import LmParams, LmStatus

PARAMS = LmParams(100, 1e-3, 1e-4, 1e-5)


def ready(func, params=PARAMS):
    solver = hub.LmSolver()
    hub.lm_solver_init(solver, params, func)
    hub.lm_solver_set_data(solver, hub.LmData())
    return solver


def solve(func, start, rows, params=PARAMS, f_data=None):
    solver, state = ready(func, params), np.zeros(len(start), np.float32)
    status = hub.lm_solver_solve(solver, start, f_data, len(start), rows, state)
    return state, status, solver.num_iter


def shift(state, target, residual, jacobian):
    residual[:] = state - target
    if jacobian is not None:
        jacobian[:: len(state) + 1] = 1


@given(st.integers(1, 10), st.integers(0, 2**32 - 1))
def test_linear_problems_reach_the_least_squares_solution(size, seed):
    rng = np.random.default_rng(seed)
    matrix, right = rng.normal(size=(50, size)), rng.normal(size=50)

    def func(state, _, residual, jacobian):
        residual[:] = matrix @ state - right
        if jacobian is not None:
            jacobian[:] = matrix.ravel()

    state, status, _ = solve(func, np.zeros(size), 50)
    assert status in (1, 2)
    assert_allclose(state, np.linalg.lstsq(matrix, right)[0], atol=1e-3)


def test_damping_accumulates_over_rejections():
    tried = []

    def uphill(state, _, residual, jacobian):
        residual[:] = state - 1
        if jacobian is None:
            tried.append(state[0])
        else:
            jacobian[:] = -1

    assert solve(uphill, [0.0], 1, LmParams(3, 1, 0, 0)) == (0, LmStatus.HIT_MAX_ITERATIONS, 3)
    assert_allclose(tried, [-1 / (1 + 1), -1 / (1 + 1 + 2), -1 / (1 + 1 + 2 + 8)], rtol=1e-6)


@pytest.mark.parametrize(("slopes", "status"), [([np.nan, 0], 3), ([0, np.nan], 2)])
def test_a_nan_in_the_gradient_counts_only_in_first_place(slopes, status):
    def func(state, _, residual, jacobian):
        residual[:] = 1
        if jacobian is not None:
            jacobian[:] = slopes

    assert solve(func, [0.0, 0.0], 1)[1] == status
    pure = hub.lm_solve(lambda x, _: 1.0, PARAMS, [0, 0], jacobian=lambda x, _: np.array(slopes))
    assert pure.status == status


def test_the_callback_fills_the_workspace_and_solves_are_independent():
    seen = []

    def func(state, f_data, residual, jacobian):
        seen.append((residual, jacobian))
        shift(state, f_data, residual, jacobian)
        state[:] = 99

    solver, state = ready(func), np.full(5, 7, np.float32)
    solver.data.jacobian[:] = np.nan
    hub.lm_solver_solve(solver, state, 2.0, 3, 3, state)
    assert_allclose(state, [2, 2, 2, 7, 7], atol=1e-4)
    (residual, jacobian), (residual_new, none) = seen[:2]
    assert none is None and jacobian.shape == (9,) and jacobian.dtype == np.float32
    assert residual.base is solver.data.residual and jacobian.base is solver.data.jacobian
    assert residual_new.base is solver.data.residual_new


@pytest.mark.parametrize("state", [[0, 0], array.array("f", [0, 0]), np.zeros(2)])
def test_any_writable_vector_takes_the_answer(state):
    hub.lm_solver_solve(ready(shift), (5, 5), 1.5, 2, 2, state)
    assert_allclose(state, 1.5, atol=1e-4)


def test_init_copies_the_params_and_detaches_the_workspace():
    params, state = LmParams(1, 1.0, 0, 0), [0.0]
    solver = ready(shift, params)
    params.max_iterations = 50
    assert hub.lm_solver_solve(solver, [5], 1, 1, 1, state) == LmStatus.HIT_MAX_ITERATIONS
    assert (state, solver.num_iter) == ([3], 1)
    for sizes in (11, 1), (1, 51):
        assert hub.lm_solver_solve(solver, [5], 1, *sizes, state) == 5
        assert (state, solver.num_iter) == ([3], 1)
    hub.lm_solver_init(solver, params, shift)
    assert solver.num_iter == 0
    with pytest.raises(AssertionError, match="lm_solver_set_data"):
        hub.lm_solver_solve(solver, [5], 1, 1, 1, state)


@pytest.mark.parametrize("failing_call", [0, 1, 2])
def test_an_exception_passes_through_and_leaves_the_solver_usable(failing_call, compilations):
    error, calls = StopIteration("mine"), iter(range(99))

    def func(*arguments):
        if next(calls) == failing_call:
            raise error
        shift(*arguments)

    solver, state = ready(func), np.zeros(1, np.float32)
    with pytest.raises(StopIteration) as raised:
        hub.lm_solver_solve(solver, [5], 1, 1, 1, state)
    assert raised.value is error and state == 0
    status = hub.lm_solver_solve(solver, [5], 1, 1, 1, state)
    assert (state, status, solver.num_iter) == solve(shift, [5], 1, f_data=1)
    assert not compilations


def test_jax_arrays_as_arguments_leave_a_callback_solve_in_numpy():
    def func(state, *rest):
        assert isinstance(state, np.ndarray)
        shift(state, *rest)

    params = jax.tree.map(jnp.asarray, PARAMS)
    assert solve(func, jnp.asarray([5.0]), 1, params, 1) == solve(shift, [5], 1, f_data=1)


def test_the_callback_keeps_its_own_warnings():
    with pytest.warns(RuntimeWarning, match="log"):
        solve(lambda state, _, residual, jacobian: np.log(state, out=residual), [-1.0], 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((None, 0, 1, 1, [0]), "initial_state is None"),
        (([1], 0, 1, 1, None), "state is None"),
        (([1], 0, 2, 2, [0, 0]), "initial_state has shape"),
        (([1], 0, 1, 1, (0.0,)), "writable"),
        (([1], 0, 1, 1, np.zeros(1, int)), "writable"),
        (([1], 0, 1, 1, jnp.float32), "writable"),
        (([1], 0, 1.0, 1, [0]), "state_dim"),
        (([1], 0, 1, -1, [0]), "meas_dim"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        hub.lm_solver_solve(ready(shift), *arguments)


@pytest.mark.parametrize("count", [-1, 2.5, 2**32, None])
def test_max_iterations_must_fit_a_uint32(count):
    with pytest.raises(ValueError, match="max_iterations"):
        ready(shift, LmParams(count, 1, 0, 0))


# Subtractions and lone products round alike in NumPy and in JAX.
def parabolas(x, target):
    return (x - target) * (x + target)


def parabolas_jacobian(x, target):
    return jnp.diag(x + x)


def parabolas_callback(x, target, residual, jacobian):
    residual[:] = parabolas(x, target)
    if jacobian is not None:
        jacobian[:] = np.diag(x + x).ravel()


def solve_parabolas(params, start, target):
    return hub.lm_solve(parabolas, params, start, target, jacobian=parabolas_jacobian)


@pytest.mark.slow
def test_a_mapped_solve_is_the_callback_solve_bit_for_bit_in_every_lane():
    rng, count = np.random.default_rng(0), 100
    starts = np.float32(rng.normal(size=(count, 3)) * 10 ** rng.uniform(-4, 1, (count, 1)))
    targets = np.float32(rng.normal(size=(count, 3)))
    starts[0, 1], starts[1, 0] = np.nan, np.inf
    settings = rng.integers(0, 30, count), *np.float32(10 ** rng.uniform(-8, -2, (3, count)))
    result = jax.jit(jax.vmap(solve_parabolas))(LmParams(*settings), starts, targets)
    assert set(result.status.tolist()) == {1, 2, 3, 4}
    for i, lane in enumerate(zip(*map(np.asarray, result), strict=True)):
        params = LmParams(*(setting[i] for setting in settings))
        with np.errstate(all="ignore"):
            expected = solve(parabolas_callback, starts[i], 3, params, targets[i])
        assert_array_equal(lane[0], expected[0])
        assert lane[1:] == expected[1:]


def test_an_eager_pure_solve_returns_numpy_and_compiles_once(compilations):
    for target in 2.0, 3.0:
        compilations.clear()
        params = LmParams(2**32 - 1, 1e-3 / target, 1e-4, 1e-6)
        result = hub.lm_solve(lambda x, _, a=target: parabolas(x, a), params, np.ones(2))
        assert_allclose(result.state, np.full(2, target, np.float32), 1e-5, strict=True)
    assert isinstance(result.state, np.ndarray) and not compilations


def test_the_pure_form_refuses_what_the_firmware_does_and_explains_the_rest():
    assert hub.lm_solve(parabolas, PARAMS, np.ones(11), 1.0).status == 5
    with pytest.raises(ValueError, match="vmap"):
        hub.lm_solve(parabolas, PARAMS, np.ones((4, 2)), 1.0)
    with pytest.raises(ValueError, match="jacobian returned shape"):
        hub.lm_solve(parabolas, PARAMS, np.ones(2), 1.0, jacobian=parabolas)
    with pytest.raises(TypeError, match="lm_solver_solve"):
        hub.lm_solve(lambda x, _: np.sin(x), PARAMS, np.ones(2))


def test_the_pure_form_exports_for_cuda():
    solve_all = jax.jit(jax.vmap(lambda target: hub.lm_solve(parabolas, PARAMS, [1, 1], target)))
    module = jax.export.export(solve_all, platforms=["cuda"])(np.ones(5, np.float32)).mlir_module()
    assert "stablehlo.while" in module and "custom_call" not in module


@pytest.mark.slow
def test_the_example_calibrates_ten_thousand_sensors():
    from examples import calibrate_magnetometers as example

    status, errors = example.main()
    # Each coordinate of a bias has a standard error of about NOISE · √(3 / READINGS).
    expected = 3 * example.NOISE / example.READINGS**0.5
    assert len(errors) == 10_000 and errors.max() < 5 * expected
    assert 0.8 * expected < np.mean(errors**2) ** 0.5 < 1.4 * expected

    # Which sensors run out of iterations is down to rounding, but their share is not.
    rows, columns = np.tril_indices(3)

    def sphere(state, readings, residual, jacobian):
        matrix, centred = np.zeros((3, 3), np.float32), readings - state[6:]
        matrix[rows, columns] = state[:6]
        field = centred @ matrix.T
        norms = np.linalg.norm(field, axis=1, keepdims=True)
        residual[:] = norms[:, 0] - example.FIELD
        if jacobian is not None:
            slopes = [field[:, rows] * centred[:, columns], -field * matrix.diagonal()]
            jacobian[:] = (np.hstack(slopes) / norms).ravel()

    sample, _ = example.simulate(np.random.default_rng(1), 200)
    ends = np.array([solve(sphere, example.START, 50, example.PARAMS, p)[1] for p in sample])
    assert set(status) == set(ends) == {1, 3}
    share = np.mean(status == 3)
    assert abs(np.mean(ends == 3) - share) < 3 * (share * (1 - share) / len(ends)) ** 0.5
