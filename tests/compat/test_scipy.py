import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks import nist
from jaxlm.compat import scipy as ours
from tests.problems import START, T, decay, decay_data, decay_jacobian, decay_numpy, rosenbrock

TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
Y = decay_data()


def misfit(p, y=Y):
    return decay_numpy(T, *p) - y


@pytest.mark.parametrize("name", ["least_squares", "curve_fit"])
def test_the_arguments_are_scipys_in_their_order(name):
    theirs, own = (inspect.signature(getattr(m, name)).parameters for m in (scipy.optimize, ours))
    assert [n for n in own if n in theirs] == list(theirs)


@pytest.mark.parametrize("model", [decay, decay_numpy])
@given(st.integers(0, 10**6), st.booleans())
def test_curve_fit_gives_scipys_optimum_and_covariance(model, seed, absolute):
    given = (T, decay_data(seed=seed), START, 1 + T, absolute)
    params, covariance = scipy.optimize.curve_fit(decay_numpy, *given, jac=decay_jacobian, **TIGHT)
    found = ours.curve_fit(model, *given)
    assert_allclose(found[0], params, rtol=1e-6)
    assert_allclose(found[1], covariance, rtol=1e-5)


@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy", "arctan"])
def test_each_field_of_a_bounded_robust_result_is_scipys(loss):
    settings = {"bounds": ([0, 0, 0.55], 9), "loss": loss, "f_scale": 0.1}
    found = ours.least_squares(misfit, [3, 1, 0.6], **settings)
    expected = scipy.optimize.least_squares(misfit, [3, 1, 0.6], "3-point", **settings, **TIGHT)
    assert found.keys() == expected.keys()
    assert found.success
    assert_array_equal(found.active_mask, [0, 0, -1])
    for field in ("x", "cost", "fun", "jac", "grad"):
        assert_allclose(found[field], expected[field], atol=1e-5, err_msg=field)


@given(st.lists(st.integers(-12, 12), min_size=3, max_size=3))
def test_differences_work_in_any_units(powers):
    units = 10.0 ** np.array(powers)
    found = ours.least_squares(lambda p: misfit(p / units), START * units)
    assert_allclose(found.x / units, scipy.optimize.least_squares(misfit, START, **TIGHT).x, 1e-6)


def test_a_jax_model_is_differentiated_exactly_in_float64():
    found = ours.least_squares(lambda p: decay(T, *p) - Y, START)
    assert_allclose(found.jac, decay_jacobian(T, *found.x), rtol=1e-13)


@pytest.mark.parametrize("model", [decay, decay_numpy])
def test_a_second_solve_compiles_nothing_and_sees_new_data(model, compilations):
    ours.curve_fit(lambda t, a, k, b: model(t, a, k, b), T, Y, START)
    compilations.clear()
    params, _ = ours.curve_fit(
        lambda t, a, k, b: model(t, a, k, b), T, decay_numpy(T, 1, 2, 3), START
    )
    assert_allclose(params, [1, 2, 3], rtol=1e-4)
    assert not compilations


def test_an_exception_arrives_unchanged_and_the_next_solve_works():
    error, calls = KeyError("mine"), []

    def failing(p):
        calls.append(p)
        if len(calls) == 6:
            raise error
        return misfit(p)

    with pytest.raises(KeyError) as caught:
        ours.least_squares(failing, START)
    assert caught.value is error
    assert all(type(p) is np.ndarray for p in calls)
    assert ours.least_squares(failing, START).success


def test_only_the_residuals_must_keep_their_number():
    with pytest.raises(ValueError, match="2 values at the start, and 1 later"):
        ours.least_squares(lambda p: p - [1, 2] if p == 0 else p, [0])
    params, _ = ours.curve_fit(lambda t, a: a if a == 0 else a + 0 * t, T, Y, [0])
    assert_allclose(params, Y.mean())


def test_a_wrong_jacobian_and_a_spent_budget_are_no_success():
    wrong = ours.least_squares(misfit, START, lambda p: -decay_jacobian(T, *p))
    spent = ours.least_squares(rosenbrock, [-1.2, 1], max_nfev=3)
    assert (wrong.success, spent.success, spent.status, spent.nfev) == (False, False, 0, 3)
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        ours.curve_fit(decay_numpy, T, Y, START, maxfev=4)


def test_a_parameter_without_effect_gets_scipys_warning():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="Covariance"):
        params, covariance = ours.curve_fit(lambda t, a, unused: a * jnp.ones_like(t), T, Y)
    assert_allclose(params, [Y.mean(), 1])
    assert np.isinf(covariance).all()


@pytest.mark.slow
def test_numpy_models_reach_nists_values_or_admit_failure(shared):
    solved = 0
    for problem in map(nist.load, nist.names()):
        scope = vars(np) | {"x": problem.x}
        for start in problem.starts:
            with np.errstate(all="ignore"):
                found = ours.least_squares(
                    lambda b, p=problem, scope=scope: eval(p.formula, scope, {"b": b}) - p.y, start
                )
            solved += found.success
            assert not found.success or problem.is_optimum(found.cost), problem.name
    assert solved >= 52


@pytest.mark.slow
def test_scipys_own_tests_pass_but_for_one():
    tests = Path(scipy.optimize.__file__).parent / "tests"
    chosen = [f"{tests}/test_minpack.py::TestCurveFit", f"{tests}/test_least_squares.py::TestTRF"]
    plugins = ["-p", "tests.compat.scipy_patch", "-p", "no:cacheprovider"]
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-c", os.devnull, "-q", "-rfE", *plugins, *chosen],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=600,
    )
    failed = set(re.findall(r"^(?:FAILED|ERROR) \S*::(\w+::\w+)", run.stdout, re.MULTILINE))
    passed = re.search(r"(\d+) passed", run.stdout)
    assert passed and int(passed[1]) >= 80, run.stdout + run.stderr
    # It asks for 7 digits of a covariance that was recorded with finite differences.
    assert failed == {"TestCurveFit::test_gh4555b"}, run.stdout
