"""The recorded runs of SymForce 0.12.0, step by step."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from jaxlm.compat import symforce as sym


@pytest.fixture
def recorded(shared):
    return json.loads((shared / "reference" / "symforce.json").read_text())


def start_values(case):
    values, rest = sym.Values(), case["x0"]
    for entry in case["layout"]:
        group = getattr(sym, entry["type"], None)
        size = group.storage_dim() if group else entry["dim"]
        values.set(entry["key"], group.from_storage(rest[:size]) if group else rest[:size])
        rest = rest[size:]
    return values


def callback(recorded, case, index, sparse):
    def evaluate(source, values):
        names = {"jnp": jnp, "x": jnp.asarray(values.data())}
        names |= {name: np.array(value) for name, value in case["data"].items()}
        names |= {name: eval(helper, names) for name, helper in recorded["helpers"].items()}
        with jax.numpy_rank_promotion("allow"):
            return eval(source, names)

    exact = sym.linearizer(functools.partial(evaluate, case["residual"]), index)

    def func(values, out):
        exact(values, out)
        if "jacobian" in case:
            jacobian = np.array(evaluate(case["jacobian"], values))
            out.hessian_lower, out.rhs = jacobian.T @ jacobian, jacobian.T @ out.residual
        if sparse:
            places = np.tril_indices(index.tangent_dim)
            out.hessian_lower = scipy.sparse.coo_array((out.hessian_lower[places], places))

    return func


def assert_same_trace(stats, case):
    trace, stable = case["expected"]["trace"], case["stable_records"]
    first = np.nan_to_num(float(trace["new_error"][0]))
    slack = {"new_error": 1e-14 * first, "new_error_linear": 1e-12 * first}
    slack |= {"relative_reduction": 1e-9, "update_angle_change": 1e-9}
    for name, expected in trace.items():
        found = [float(getattr(record, name)) for record in stats.iterations[:stable]]
        wanted = np.float64(expected[:stable])
        assert_allclose(found, wanted, 1e-8, slack.get(name, 0), err_msg=f"{case['name']}: {name}")


def is_stable_to_the_end(case):
    return case["stable_records"] == len(case["expected"]["trace"]["iteration"])


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True])
def test_every_step_matches(recorded, sparse):
    assert len(recorded["cases"]) >= 41
    assert sum(map(is_stable_to_the_end, recorded["cases"])) >= 40
    assert sum("covariance" in case["expected"] for case in recorded["cases"]) >= 4
    for case in recorded["cases"]:
        values, name, expected = start_values(case), case["name"], case["expected"]
        index, params = values.create_index(), sym.OptimizerParams(**case["params"])
        solver = sym.LevenbergMarquardtSolver(params, name, recorded["epsilon"])
        solver.set_index(index)
        best, stats = sym.optimize(solver, callback(recorded, case, index, sparse), values)

        assert_same_trace(stats, case)
        if is_stable_to_the_end(case):
            assert len(stats.iterations) == case["stable_records"], name
            for field in "status", "failure_reason", "best_index":
                assert getattr(stats, field) == expected[field], (name, field)
        assert_allclose(best.data(), expected["x"], 0, 2e-12, err_msg=name)
        if "covariance" in expected:
            covariance = solver.compute_covariance(stats.best_linearization.hessian_lower)
            # Rounding H alone moves its inverse by up to ε times its condition number.
            wanted = np.array(expected["covariance"])
            share = max(3e-15, np.finfo(float).eps * np.linalg.cond(wanted))
            assert_allclose(covariance, wanted, 0, share * abs(wanted).max(), err_msg=name)


def test_defaults(recorded):
    assert sym.OptimizerParams() == sym.OptimizerParams(**recorded["default_params"])
    assert_array_equal(sym.OptimizerParams.__slots__, list(recorded["default_params"]))


def test_geometry(recorded):
    assert len(recorded["geometry"]) >= 12
    for case in recorded["geometry"]:
        group, epsilon = getattr(sym, case["type"]), recorded["epsilon"]
        a, b = group.from_storage(case["a"]), group.from_storage(case["b"])
        assert_allclose(a.retract(case["delta"], epsilon).data, case["retract"], 0, 3e-15)
        assert_allclose(a.local_coordinates(b, epsilon), case["local_coordinates"], 0, 3e-15)
