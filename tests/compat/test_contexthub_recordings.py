"""The recorded runs of the real firmware, which are reproduced bit for bit."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxlm.compat import contexthub as hub

pytestmark = pytest.mark.slow


@pytest.fixture
def recorded(shared):
    return json.loads((shared / "reference" / "contexthub.json").read_text())


def functions(case, dtype):
    """The residual and its Jacobian, computed in `dtype` from float32 numbers."""
    data = {name: np.float32(value).astype(dtype) for name, value in case["data"].items()}

    def function(source):
        def evaluate(x, _=None):
            with jax.numpy_rank_promotion("allow"):
                return eval(source, {"jnp": jnp, "x": x.astype(dtype), **data})

        return evaluate

    residual = function(case["residual"])

    def exact(x, _=None):
        return jax.jacfwd(residual)(x.astype(dtype))

    return residual, function(case["jacobian"]) if "jacobian" in case else exact


def run_with_callback(case):
    both = jax.jit(lambda x: [function(x) for function in functions(case, np.float64)])
    calls = []

    def func(state, f_data, residual, jacobian):
        calls.append((state, jacobian is not None))
        with jax.enable_x64(True):
            values, slopes = both(state)
        residual[:] = values
        if jacobian is not None:
            jacobian[:] = np.ravel(slopes)

    solver, state = hub.LmSolver(), np.full(case["state_dim"], 77, np.float32)
    hub.lm_solver_init(solver, hub.LmParams(**case["params"]), func)
    hub.lm_solver_set_data(solver, hub.LmData())
    status = hub.lm_solver_solve(solver, case["x0"], None, len(state), case["meas_dim"], state)
    return status, solver.num_iter, state, calls


def test_every_call_and_result_is_the_firmwares(recorded):
    assert len(recorded["cases"]) >= 21
    for case in recorded["cases"]:
        status, num_iter, state, calls = run_with_callback(case)
        name, expected = case["name"], case["expected"]
        counts = expected["status"], expected["num_iter"], expected["callback_calls"]
        assert (status, num_iter, len(calls)) == counts, name
        assert_array_equal(state, np.float32(expected["state"] or 77), name)
        trials = [i for i, (_, linearized) in enumerate(calls) if not linearized]
        assert_array_equal(
            [calls[i][0] for i in trials], np.float32(expected["trial_states"]), name
        )
        accepted = [i + 1 < len(calls) and calls[i + 1][1] for i in trials]
        assert accepted == expected["accepted"], name


def run_pure(case, dtype):
    residual, jacobian = functions(case, dtype)
    return hub.lm_solve(residual, hub.LmParams(**case["params"]), case["x0"], jacobian=jacobian)


def test_the_pure_form_matches_in_float32(recorded):
    assert sum(case["counts_stable"] for case in recorded["cases"]) >= 20
    for case in recorded["cases"]:
        result, name, expected = run_pure(case, np.float32), case["name"], case["expected"]
        if case["counts_stable"]:
            assert result[1:] == (expected["status"], expected["num_iter"]), name
        state = np.float32(expected["state"] or case["x0"])
        assert_allclose(
            (result.state - state) / np.maximum(1, abs(state)), 0, 0, 1e-4, err_msg=name
        )


def test_given_the_same_residuals_the_pure_form_rounds_as_the_firmware_does(recorded, x64):
    names = ("rosenbrock", "sphere_original")
    cases = [case for case in recorded["cases"] if case["name"].startswith(names)]
    assert len(cases) >= 7
    for case in cases:
        result, expected = run_pure(case, np.float64), case["expected"]
        assert result[1:] == (expected["status"], expected["num_iter"]), case["name"]
        assert_array_equal(result.state, np.float32(expected["state"]), strict=True)


def test_gain_ratios(recorded):
    assert len(recorded["gain_ratio"]) >= 6
    for case in recorded["gain_ratio"]:
        expected = np.float32(case.pop("expected"))
        sizes = {"state_dim": len(case["step"]), "meas_dim": len(case["residual"])}
        assert hub.compute_gain_ratio(**case, **sizes) == expected
