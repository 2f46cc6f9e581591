import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxlm.compat.octave import (
    curvefit_stat,
    lm_svd_feasible,
    nonlin_curvefit,
    nonlin_residmin,
    optimset,
    residmin_stat,
)
from jaxlm.compat.octave._backend import cpiv
from tests.problems import START, T, decay, decay_data, decay_jacobian, decay_numpy

Y = decay_data()
TARGET = np.array([3.0, 4.0])


def curve(p, t):
    return decay_numpy(t, *p)


def pull(p):
    return p - TARGET


def hook_for(f, pin, settings):
    seen = {}

    def backend(f, pin, hook):
        seen.update(hook)
        return pin, f(pin), 0, {}

    nonlin_residmin(f, pin, settings | {"Algorithm": backend})
    return seen


def test_a_weighted_line_has_its_closed_form_and_statistics():
    def straight(p, t):
        return p[0] * t + p[1]

    weights = 1 / (1 + T)
    p, fy, cvg, _ = nonlin_curvefit(straight, [0, 0], T, Y, {"weights": weights})
    expected, covariance = np.polyfit(T, Y, 1, w=weights, cov=True)
    assert cvg > 0
    assert_allclose(p, expected)
    assert_allclose(fy, straight(p, T))
    asked = optimset("weights", weights, "objf_type", "wls", "ret_covp", True, "ret_corp", True)
    found = curvefit_stat(straight, p, T, Y, asked)
    assert_allclose(found["covp"], covariance)
    assert_allclose(found["corp"][0, 1], covariance[0, 1] / np.diag(covariance).prod() ** 0.5)


def test_parameters_tied_by_one_null_direction_are_fully_correlated():
    asked = {"objf_type": "wls", "ret_covp": True, "ret_corp": True}
    found = residmin_stat(lambda p: (p[0] + p[1]) * T + p[2] - Y, [1, 1, 1], asked)
    assert_array_equal(np.isnan(np.diag(found["covp"])), [True, True, False])
    assert found["corp"][0, 1] == -1


@pytest.mark.parametrize(
    ("settings", "point", "group", "multiplier"),
    [
        ({"inequc": [[[-1], [-1]], [5]]}, [2, 3], "ineqlin", [1]),
        ({"equc": [[[1], [-1]], [0]]}, [3.5, 3.5], "eqlin", [0.5]),
        ({"inequc": [lambda p: 1 - p @ p]}, [0.6, 0.8], "ineqnonlin", [2]),
        ({"inequc": [lambda p: 1 - p @ p, lambda p: -2 * p]}, [0.6, 0.8], "ineqnonlin", [2]),
        ({"ubound": [1, np.inf]}, [1, 4], "upper", [2, 0]),
    ],
)
def test_a_projection_has_its_known_multipliers(settings, point, group, multiplier):
    p, resid, cvg, outp = nonlin_residmin(pull, [0.1, 0.1], settings)
    assert cvg > 0
    assert_allclose(p, point, rtol=1e-5)
    assert_allclose(resid, pull(p))
    assert_allclose(outp["lambda"][group], multiplier, rtol=1e-5)


def test_constraints_that_cannot_be_met_are_no_success():
    with pytest.warns(UserWarning, match="violates"):
        _, _, cvg, _ = nonlin_residmin(pull, [0, 0], {"inequc": [lambda p: -1 - p @ p]})
    assert cvg == 0


def test_structs_are_flattened_by_columns_and_configured_by_name():
    target = np.array([[1.0, 2.0], [3.0, 4.0]])
    config = {"m": {"ubound": [[9, 9], [2.5, 9]]}, "c": {"fixed": True}}
    p, resid, _, outp = nonlin_residmin(
        lambda p: p["c"] * p["m"] - target,
        {"m": np.zeros((2, 2)), "c": 1.0},
        {"f_pstruct": True, "param_config": config},
    )
    assert_allclose(p["m"], [[1, 2], [2.5, 4]])
    assert resid.shape == (2, 2)
    assert_allclose(outp["lambda"]["upper"]["m"], [[0, 0], [0.5, 0]], atol=1e-9)
    assert np.isnan(outp["lambda"]["upper"]["c"])


def test_a_struct_jacobian_gets_its_bounds_by_name():
    seen = {}

    def dfdp(p, hook):
        seen.update(hook["bounds"])
        return {"m": np.eye(5)[:, :4], "c": np.eye(5)[:, 4]}

    config = {"m": {"ubound": [[5, 6], [7, 8]]}, "c": {"lbound": -3}}
    settings = {"f_pstruct": True, "dfdp": dfdp, "param_config": config}
    hook_for(lambda p: np.append(p["m"].T, p["c"]), {"m": np.ones((2, 2)), "c": 1.0}, settings)
    assert_array_equal(seen["m"][:, 1], [5, 7, 6, 8])
    assert_array_equal(seen["c"], [[-3, np.inf]])


def test_the_residual_must_keep_its_shape():
    with pytest.raises(ValueError, match="2 values at the start, and 2×1 later"):
        nonlin_residmin(lambda p: p[:, None] if p.any() else p, [0, 0])


def test_derivatives_are_exact_for_jax_unless_differences_are_asked_for():
    def cube(p):
        return jnp.power(p, 3)

    assert hook_for(cube, [2.0], {})["dfdp_pin"] == 12
    assert_allclose(hook_for(cube, [2.0], {"diffp": 0.1})["dfdp_pin"], (2.2**3 - 1.8**3) / 0.4)
    one_sided = hook_for(cube, [2.0], {"diffp": 0.1, "diff_onesided": True})
    assert_allclose(one_sided["dfdp_pin"], (8 - 1.8**3) / 0.2)
    by_complex = hook_for(lambda p: curve(p, T), START, {"complex_step_derivative_f": True})
    assert_allclose(by_complex["dfdp_pin"], decay_jacobian(T, *START), rtol=1e-14)


def test_a_users_back_end_sees_only_free_parameters_and_may_call_ours():
    settings = {"fixed": [True, False], "lbound": [0, 0], "inequc": [[[-1], [-1]], [5]]}
    hook = hook_for(pull, [2, 1], settings)
    assert_array_equal(hook["bounds"], [[0, np.inf]])
    assert_array_equal(hook["vc"], [0, 3])
    assert_array_equal(hook["f_cstr"]([1.0]), [1, 2])
    assert_array_equal(hook["f_cstr"]([1.0], [False, True]), [2])
    p, *_ = nonlin_residmin(pull, [2, 1], settings | {"Algorithm": lm_svd_feasible})
    assert_allclose(p, [2, 3])


def test_a_callback_sees_each_state_and_can_stop_the_solve():
    states = []

    def listener(p, vals, state):
        states.append(state)
        assert_allclose(vals["model_y"], curve(p, T))
        return vals["iteration"] == last, "seen"

    last = None
    *_, outp = nonlin_curvefit(curve, START, T, Y, {"user_interaction": listener})
    assert states == ["init", *["iter"] * outp["niter"], "done"]
    last = 2
    _, _, cvg, outp = nonlin_curvefit(curve, START, T, Y, {"user_interaction": [listener]})
    assert (cvg, outp["niter"], outp["user_interaction"]["info"]) == (-1, 2, ["seen"])


def test_limits_on_iterations_and_on_each_change_hold():
    settings = {"MaxIter": 2, "max_fract_change": [0.1, 0.1]}
    p, _, cvg, outp = nonlin_residmin(pull, [1, 1], settings)
    assert_allclose(p, [1.21, 1.21])
    assert (cvg, outp["niter"]) == (0, 2)


def test_an_exception_arrives_unchanged_and_a_second_solve_compiles_nothing(compilations):
    error = KeyError("mine")

    def failing(p, t):
        if p[0] > 2.5:
            raise error
        return curve(p, t)

    with pytest.raises(KeyError) as caught:
        nonlin_curvefit(failing, START, T, Y)
    assert caught.value is error
    exact = nonlin_curvefit(lambda p, t: decay(t, *p), START, T, Y)[0]
    compilations.clear()
    assert_allclose(nonlin_curvefit(curve, START, T, Y)[0], exact, rtol=1e-6)
    nonlin_curvefit(lambda p, t: decay(t, *p), START, T, 2 * Y)
    assert not compilations


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lbond": [0, 0]}, "Did you mean 'lbound'"),
        ({"lbound": [1, 1], "ubound": [0, 2]}, "between lbound and ubound"),
        ({"lbound": [0, 0, 0]}, "lbound has shape"),
        ({"fixed": [True, True]}, "no free parameter"),
        ({"weights": [1, -1]}, "weights"),
        ({"TolFun": -1}, "TolFun"),
        ({"diffp": 0}, "diffp"),
        ({"TypicalX": 0}, "TypicalX"),
        ({"Algorithm": "simplex"}, "Unknown Algorithm"),
        ({"dfdp": lambda p: np.eye(2), "complex_step_derivative_f": True}, "both set"),
        ({"dfdp": lambda p: np.full((2, 2), np.nan)}, "not finite"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        nonlin_residmin(pull, [0.5, 0.5], settings)


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_pivoting_solves_the_complementarity_problem(seed, count):
    rng = np.random.default_rng(seed)
    rows, v, equal = rng.normal(size=(count, 7)), rng.normal(size=count), rng.random(count) < 0.3
    pulls, binding, _, _ = cpiv(v, rows @ rows.T, equal)
    slack = v + rows @ rows[binding].T @ pulls
    assert binding[equal].all()
    assert_allclose(slack[binding], 0, atol=1e-9)
    assert (slack > -1e-9).all()
    assert (pulls[~equal[binding]] >= 0).all()
