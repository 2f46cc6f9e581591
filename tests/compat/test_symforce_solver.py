import logging

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxlm.compat import symforce as sym
from jaxlm.compat.symforce import FailureReason, OptimizationStatus

START = sym.Values({"fixed": 4.0, "v": [-1.2, 1.0]})


def callback(residual, jacobian):
    def func(values, out):
        r, slopes = np.array(residual(values.at("v"))), np.array(jacobian(values.at("v")))
        out.residual, out.jacobian = r, slopes
        out.hessian_lower, out.rhs = slopes.T @ slopes, slopes.T @ r

    return func


def rosenbrock_residual(v):
    return [10 * (v[1] - v[0] ** 2), 1 - v[0]]


rosenbrock = callback(rosenbrock_residual, lambda v: [[-20 * v[0], 10], [-1, 0]])
line = callback(lambda v: v, lambda v: np.eye(2))
uphill = callback(lambda v: v, lambda v: -np.eye(2))


def ready(**fields):
    solver = sym.LevenbergMarquardtSolver(sym.OptimizerParams(**fields), "test", 1e-15)
    solver.set_index(START.create_index(["v"]))
    solver.reset(START)
    return solver, sym.OptimizationStats()


def step(solver, func, stats, count=1):
    for _ in range(count):
        solver.iterate(func, stats)
    return [(record.iteration, record.current_lambda) for record in stats.iterations[-count:]]


def test_one_step_in_closed_form():
    solver, stats = ready(initial_lambda=3, debug_stats=True, include_jacobians=True)
    assert solver.iterate(line, stats) is None
    start, first = stats.iterations
    assert start == sym.OptimizationIteration(-1, 3, 1.22)
    assert_allclose([first.new_error, first.new_error_linear], 1.22 * 0.75**2)
    assert_allclose(first.update, [0.3, -0.25])
    assert_allclose(first.values.data(), [4, -0.9, 0.75])
    assert_allclose(first.residual, [-0.9, 0.75])
    assert_array_equal(first.jacobian_values, [1, 0, 0, 1])
    assert_array_equal(solver.get_best_linearization().jacobian, np.eye(2))
    assert stats.best_index == 1 and START.data() == [4, -1.2, 1]


def test_what_each_reset_keeps():
    solver, stats = ready(lambda_update_type=2, dynamic_lambda_update_beta=3)
    assert step(solver, uphill, stats, 2) == [(0, 1), (1, 3)]
    solver.reset_state(START)
    with pytest.raises(RuntimeError, match="Call iterate"):
        solver.get_best_values()
    assert step(solver, uphill, stats, 2) == [(2, 18), (3, 216)]
    solver.relax_damping_to_initial()
    assert step(solver, uphill, stats, 2) == [(4, 1), (5, 3)]
    solver.update_params(sym.OptimizerParams(initial_lambda=100))
    solver.relax_damping_to_initial()
    solver.params().lambda_up_factor = 7
    assert step(solver, uphill, stats, 2) == [(6, 18), (7, 72)]
    solver.reset(START)
    assert step(solver, uphill, stats) == [(0, 100)]
    assert [record.iteration for record in stats.iterations] == [-1, *range(8), -1, 0]


def test_reset_state_forgets_the_running_diagonal_and_the_last_step():
    fields = {"use_diagonal_damping": True, "keep_max_diagonal_damping": True}
    solver, stats = ready(**fields, use_unit_damping=False, enable_bold_updates=True)
    step(solver, callback(lambda v: 9 * v, lambda v: 9 * np.eye(2)), stats)
    solver.reset_state(START)
    step(solver, uphill, stats)
    assert stats.iterations[-1].update_angle_change == 0
    assert_allclose(stats.iterations[-1].new_error, 1.22 * (1 + 1 / 1.25) ** 2)


def test_only_a_full_reset_checks_the_start():
    solver, stats = ready()
    broken = sym.Values({"fixed": 0, "v": [np.nan, 0]})
    solver.reset(broken)
    failed = OptimizationStatus.FAILED, FailureReason.INITIAL_ERROR_NOT_FINITE
    assert solver.iterate(line, stats) == failed and len(stats.iterations) == 1
    solver.reset_state(broken)
    assert solver.iterate(line, stats) is None and not stats.iterations[1].update_accepted


def test_iterate_knows_no_limit_and_steps_on_after_it_has_ended():
    solver, stats = ready(iterations=1, early_exit_min_absolute_error=0.1)
    terminations = [solver.iterate(line, stats) for _ in range(3)]
    assert terminations == [None, (1, 0), (1, 0)] and stats.best_index == 3


def test_a_new_index_goes_on_from_the_current_point():
    solver, stats = ready()
    func = sym.linearizer(lambda values: jnp.append(values.at("v"), values.at("fixed")))
    solver.iterate(func, stats)
    solver.set_index(START.create_index(["fixed"]))
    solver.iterate(func, stats)
    assert_allclose(solver.get_best_values().data(), [4 * 0.25 / 1.25, -0.6, 0.5])


@pytest.mark.parametrize("failing_call", [0, 1, 4])
def test_an_exception_passes_through_and_the_solve_goes_on_as_if_unbroken(
    failing_call, compilations
):
    error, calls = KeyboardInterrupt(), iter(range(99))

    def func(values, out):
        if next(calls) == failing_call:
            raise error
        rosenbrock(values, out)

    (solver, stats), (unbroken, expected) = ready(), ready()
    with pytest.raises(KeyboardInterrupt) as raised:
        step(solver, func, stats, 9)
    step(solver, func, stats, 9)
    step(unbroken, rosenbrock, expected, len(stats.iterations) - 1)
    assert raised.value is error and stats == expected and not compilations


def test_a_callback_may_reuse_its_arrays_and_spoil_all_that_is_not_read():
    residual, hessian, rhs = np.zeros(2), np.zeros((2, 2)), np.zeros((2, 1))

    def func(values, out):
        rosenbrock(values, out)
        residual[:], hessian[:], rhs[:, 0] = out.residual, out.hessian_lower, out.rhs
        hessian[0, 1] = np.nan
        out.residual, out.hessian_lower, out.rhs = residual, hessian, rhs
        values.set("v", [0, 0])

    stats = run(func)[1]
    assert stats.status == OptimizationStatus.SUCCESS and stats == run(rosenbrock)[1]


def test_a_callback_that_uses_jax_works_in_float64():
    def func(values, out):
        assert jnp.asarray(values.at("v")).dtype == np.float64
        line(values, out)

    solver, stats = ready()
    solver.iterate(func, stats)
    assert jnp.asarray(np.ones(1)).dtype == np.float32


def test_the_linearizer_sees_todays_data_and_compiles_once(compilations):
    target = {}
    func = sym.linearizer(lambda values: {"r": values.at("v") - target["v"]})
    for target["v"] in np.array([[1.0, 2.0], [np.pi, np.e]]):
        compilations.clear()
        best, stats = sym.optimize(ready()[0], func, START)
        assert stats.status == OptimizationStatus.SUCCESS
        assert_allclose(best.at("v"), target["v"], rtol=1e-11)
    assert not compilations


@pytest.mark.slow
def test_the_linearizer_passes_the_derivative_check_on_every_type():
    def residual(v):
        moved = v.at("P") * (v.at("R") * (v.at("m") @ (v.at("Q") * (v.at("S") * np.ones(2)))))
        return moved * v.at("s") - np.arange(3), v.at("P").to_tangent()

    values = sym.Values({"s": 2.0, "R": sym.Rot3(), "m": np.arange(6.0).reshape(3, 2)})
    values["S"], values["Q"], values["P"] = sym.Rot2.from_angle(1), sym.Pose2(), sym.Pose3()
    params = sym.OptimizerParams(check_derivatives=True, include_jacobians=True)
    _, stats = sym.optimize(sym.LevenbergMarquardtSolver(params), sym.linearizer(residual), values)
    assert stats.status == OptimizationStatus.SUCCESS and stats.best_linearization.error() < 1e-15


@pytest.mark.parametrize("field", ["jacobian", "hessian_lower", "rhs"])
@pytest.mark.parametrize("factor", [0, 1.01])
def test_the_derivative_check_finds_a_wrong_field(field, factor):
    def func(values, out):
        rosenbrock(values, out)
        setattr(out, field, factor * getattr(out, field))

    solver, _ = ready(check_derivatives=True, include_jacobians=True)
    with pytest.raises(AssertionError, match=field):
        sym.optimize(solver, func, START)
    assert sym.optimize(solver, rosenbrock, START)[1].status == OptimizationStatus.SUCCESS


def test_logs(capsys, caplog):
    solver, stats = ready(verbose=True, debug_checks=True, use_unit_damping=False)
    flat = callback(lambda v: v[:1], lambda v: [[1, 0]])
    solver.iterate(flat, stats)
    assert "LM<test>: iteration 0" in capsys.readouterr().out
    assert "diagonal is zero at 1 places" in caplog.text and "non-finite step" in caplog.text
    with caplog.at_level(logging.INFO):
        solver.iterate(flat, stats)
    assert "rejected" in caplog.text and not capsys.readouterr().out


def test_covariance():
    solver, _ = ready()
    assert_allclose(solver.compute_covariance([[2, np.nan], [1, 1]]), [[1, -1], [-1, 2]])
    assert not np.isfinite(solver.compute_covariance(np.ones((2, 2)))).any()


@pytest.mark.parametrize("size", [1, 32, 33, 131])
def test_dense_matrices_of_any_size_and_sign_are_inverted(size):
    rng = np.random.default_rng(size)
    noise = rng.normal(size=(size, size))
    matrix = noise + noise.T + np.diag(rng.choice([-9.0, 9.0], size) * size**0.5)
    assert_allclose(ready()[0].compute_covariance(matrix) @ matrix, np.eye(size), atol=1e-14)


def run(func=line, **fields):
    return sym.optimize(ready(**fields)[0], func, START)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: run(lambda_update_type=0), ValueError, "INVALID"),
        (lambda: run(lambda_update_type=7), ValueError, "STATIC"),
        (lambda: run(iterations=0), ValueError, "positive"),
        (lambda: run(initial_lambda="1"), TypeError, "initial_lambda"),
        (lambda: run(iteration=3), TypeError, "iteration"),
        (lambda: run(check_derivatives=True), ValueError, "include_jacobians"),
        (lambda: run(lambda values, out: None), ValueError, "did not set linearization.residual"),
        (lambda: run(callback(lambda v: v, lambda v: np.ones((2, 3)))), ValueError, "2 tangent"),
        (lambda: run(sym.linearizer(lambda v: np.sin(v.at("v")))), TypeError, "jax.numpy"),
        (lambda: run(sym.linearizer(dict, START.create_index())), ValueError, "not the solver's"),
        (lambda: sym.optimize(ready()[0], line, sym.Values({"v": [1, 2]})), ValueError, "not fit"),
        (lambda: ready()[0].reset({"v": 1}), TypeError, "Values"),
        (lambda: ready()[0].get_best_linearization(), RuntimeError, "iterate"),
    ],
)
def test_mistakes_are_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_iterating_needs_an_index_and_values():
    solver, stats = sym.LevenbergMarquardtSolver(sym.OptimizerParams()), sym.OptimizationStats()
    with pytest.raises(RuntimeError, match="set_index"):
        solver.iterate(line, stats)
    solver.set_index(START.create_index(["v"]))
    with pytest.raises(RuntimeError, match="reset"):
        solver.iterate(line, stats)
