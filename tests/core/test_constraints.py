import json
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from jaxlm import Equality, Inequality, LinearEquality, LinearInequality, Status
from tests.problems import START, T, decay, decay_data, decay_jacobian, decay_numpy, linear

slow = pytest.mark.slow
SEEDS = st.integers(0, 10**6)


def nearest(point, start, *constraints, **keywords):
    point = np.array(point, getattr(start, "dtype", float))
    return jaxlm.least_squares(lambda x: x - point, start, constraints=constraints, **keywords)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("start", [[1, 0], [0, 0], [1e-13, 0], [-300, 1000]])
def test_the_nearest_point_of_a_circle(start, dtype, driver):
    circle = Equality(lambda x: x @ x - 1)
    sol = driver(lambda x: nearest([8, 15], x, circle))(np.array(start, dtype))
    rtol = 1e-10 if dtype == np.float64 else 2e-4
    assert sol.success
    assert_allclose(sol.x, [8 / 17, 15 / 17], rtol=rtol)
    assert_allclose(sol.multipliers[0], -8, rtol=10 * rtol)


@given(SEEDS, st.integers(-12, 12), st.integers(-12, 12))
@pytest.mark.slow
def test_success_implies_the_kkt_conditions_in_any_units(seed, unit, size):
    rng, unit, size = np.random.default_rng(seed), 10.0**unit, 10.0**size
    matrix, target, rows = rng.normal(size=(6, 4)), 5 * rng.normal(size=6), rng.normal(size=(4, 4))
    inside = rng.uniform(-0.4, 0.4, 4)
    levels = rows @ inside - np.array([0, *rng.random(3)])
    constraints = [
        LinearEquality(size * rows[:1] / unit, size * levels[:1]),
        LinearInequality(rows[1:] / unit, levels[1:]),
        Inequality(lambda x: 1 - jnp.sum((x / unit) ** 2)),
    ]
    start = 3 * unit * rng.normal(size=4)
    sol = jaxlm.least_squares(
        linear, start, (matrix / unit, target), bounds=(-unit / 2, None), constraints=constraints
    )
    assert sol.success

    x, multipliers = sol.x / unit, np.hstack(sol.multipliers) * [size, 1, 1, 1, 1]
    values = np.append(rows @ x - levels, 1 - x @ x)
    imbalance = matrix.T @ (matrix @ x - target) - multipliers @ np.vstack([rows, -2 * x])
    assert_allclose(
        np.where(sol.active_bounds < 0, np.minimum(imbalance, 0), imbalance), 0, atol=1e-7
    )
    assert_allclose([values[0], *np.minimum(values[1:], 0)], 0, atol=1e-10)
    assert_allclose(multipliers * values, 0, atol=1e-8)
    assert (multipliers[1:] >= 0).all()


def pair_of_planes(matrix, levels):
    return nearest([3, 1], [9.0, -4.0], LinearEquality(matrix, levels))


@pytest.mark.slow
def test_redundant_constraints_work():
    sol = pair_of_planes([[1, 1], [2, 2]], [1, 2])
    assert sol.success
    assert_allclose(sol.x, [1.5, -0.5])
    assert_allclose(sol.multipliers[0] @ [1, 2], -1.5)


@pytest.mark.slow
def test_an_answer_of_exactly_zero_is_feasible():
    sol = pair_of_planes([[1, 0], [0, 1]], [0, 0])
    assert sol.success
    assert_allclose(sol.x, 0, atol=1e-10)


@pytest.mark.parametrize("gap", [1, 1e-6])
@pytest.mark.slow
def test_parallel_planes_are_infeasible(gap):
    assert pair_of_planes([[1, 1], [1, 1]], [1, 1 + gap]).status == Status.INFEASIBLE


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("constraints", "bounds"),
    [
        ([Equality(lambda x: x @ x + 1)], None),
        ([Inequality(lambda x: 1 - x @ x), LinearInequality([1, 0], 2)], None),
        ([LinearEquality([1, 1], 5)], (0, 1)),
    ],
    ids=["no root", "apart", "against the bounds"],
)
def test_inconsistent_constraints_are_infeasible(constraints, bounds, dtype, driver):
    solve = driver(lambda x: nearest([3, 1], x, *constraints, bounds=bounds))
    assert solve(np.array([0.5, 0.2], dtype)).status == Status.INFEASIBLE


@slow
def test_the_covariance_lies_along_the_active_constraints():
    y = decay_data(2)
    constraints = [LinearEquality([1, 0, 1], 3.4), Inequality(lambda p: 9 - p[1])]
    res = jaxlm.fit_batch(decay, T, y, START, constraints=constraints)
    assert res.success.all()
    basis = scipy.linalg.null_space([[1, 0, 1]])
    for params, covariance, row in zip(res.params, res.covariance, y, strict=True):
        along, residual = decay_jacobian(T, *params) @ basis, decay_numpy(T, *params) - row
        expected = (
            basis @ np.linalg.inv(along.T @ along) @ basis.T * (residual @ residual) / (len(T) - 2)
        )
        assert_allclose(covariance, expected, rtol=1e-8)
    assert_array_equal(res.multipliers[1], 0)


@slow
def test_constraints_with_a_loss_under_vmap(x64):
    def solve(level):
        values = np.array([[1.0, 1.2, 9.0], [2.0, 2.1, -7.0]])
        tie = Equality(lambda x: x[1] - x[0] - level)
        return jaxlm.least_squares(
            lambda x: x[:, None] - values, [0, 0], constraints=tie, loss=jaxlm.losses.Huber()
        )

    sols = jax.vmap(solve)(jnp.array([1.0, 0.5, jnp.nan]))
    assert_array_equal(sols.success, [True, True, False])
    assert_allclose(sols.x[:2, 0], [4.3 / 4, 5.3 / 4])


def recorded_problem(case):
    names = {"jnp": jnp, **{name: np.array(value) for name, value in case["data"].items()}}

    def function(text):
        return lambda x: eval(text, {**names, "x": x})

    settings, recorded = case["settings"], case["best"]["lambda"]
    constraints, multipliers = [], []
    for key, prefix, kinds in (
        ("equc", "eq", (LinearEquality, Equality)),
        ("inequc", "ineq", (LinearInequality, Inequality)),
    ):
        given = settings.get(key, {})
        if "mc" in given:
            constraints.append(kinds[0](np.transpose(given["mc"]), -np.array(given["vc"])))
            multipliers += recorded[prefix + "lin"]
        if "gen" in given:
            constraints.append(kinds[1](function(given["gen"])))
            multipliers += recorded[prefix + "nonlin"]
    bounds = [
        np.array(settings.get(key, end), float)
        for key, end in (("lbound", "-inf"), ("ubound", "inf"))
    ]
    return (
        function(case.get("residual") or f"({case['model']}) - y"),
        constraints,
        bounds,
        multipliers,
    )


@pytest.mark.parametrize("part", range(4))
def test_recorded_and_hock_schittkowski_problems_reach_their_optima(part, shared, driver):
    cases = json.loads((shared / "reference" / "octave.json").read_text())["cases"]
    cases = [case for case in cases if {"equc", "inequc"} & case["settings"].keys()]
    assert len(cases) == 22
    for case in cases[part::4]:
        residual, constraints, bounds, multipliers = recorded_problem(case)
        solve = driver(
            partial(jaxlm.least_squares, residual, bounds=bounds, constraints=constraints)
        )
        sol, name = solve(jnp.array(case["x0"], float)), case["name"]
        assert sol.success, name
        assert sol.status == Status.CONVERGED or case["best"]["ss"] < 1e-12, name
        assert_allclose(2 * sol.cost, case["best"]["ss"], rtol=1e-6, atol=1e-12, err_msg=name)
        assert_allclose(sol.x, case["best"]["p"], atol=1e-6, err_msg=name)
        assert_allclose(np.hstack(sol.multipliers), multipliers, atol=1e-6, err_msg=name)
