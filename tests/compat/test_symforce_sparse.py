import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve

from jaxlm.compat import symforce as sym


def linear(jacobian, right):
    hessian = jacobian.T @ jacobian

    def func(values, out):
        out.residual, out.jacobian = jacobian @ values.at("v") - right, jacobian
        out.hessian_lower, out.rhs = hessian, jacobian.T @ out.residual

    return func


def optimize(func, size, linear_solver=None, **fields):
    solver = sym.LevenbergMarquardtSolver(sym.OptimizerParams(**fields), "", 1e-15, linear_solver)
    return *sym.optimize(solver, func, sym.Values({"v": np.zeros(size)})), solver


@given(
    st.integers(1, 12) | st.integers(33, 60),
    st.integers(0, 2**32 - 1),
    st.sampled_from([sp.csc_matrix, sp.csr_array, sp.coo_array, sp.lil_matrix]),
    st.booleans(),
)
def test_any_pattern_takes_the_steps_of_its_dense_form(size, seed, kind, diagonal):
    rng = np.random.default_rng(seed)
    # Some columns are empty, so that their diagonal entries are missing.
    jacobian = rng.normal(size=(8, size)) * (rng.random((8, size)) < 0.2)
    right, fields = rng.normal(size=8), {"iterations": 3, "use_diagonal_damping": diagonal}
    dense, *_ = optimize(linear(jacobian, right), size, **fields)
    checks = {"check_derivatives": True, "include_jacobians": True}
    sparse, stats, _ = optimize(linear(kind(jacobian), right), size, **fields, **checks)
    assert_allclose(sparse.data(), dense.data(), atol=1e-12)
    assert sp.issparse(stats.best_linearization.jacobian)


@pytest.mark.slow
def test_a_problem_far_too_large_to_be_dense():
    # A shuffled chain whose links all share one offset: any naive order fills in.
    rng, size = np.random.default_rng(0), 200_000
    chain = sp.eye_array(size - 1) * 2 - sp.eye_array(size - 1, k=1)
    jacobian = sp.block_array([[np.ones((size - 1, 1)), chain], [np.full((1, 1), 100.0), None]])
    jacobian, truth = jacobian.tocsc()[:, rng.permutation(size)], rng.normal(size=size)
    best, stats, _ = optimize(linear(jacobian, jacobian @ truth), size, initial_lambda=1e-4)
    assert stats.status == sym.OptimizationStatus.SUCCESS
    assert sp.issparse(stats.best_linearization.hessian_lower)
    assert_allclose(best.at("v"), truth, atol=1e-8)


class Counting:
    analyses = 0

    def analyze_sparsity_pattern(self, matrix):
        self.analyses += 1

    def factorize(self, matrix):
        self.matrix = sp.csc_array(matrix + sp.tril(matrix, -1).T)

    def solve(self, rhs):
        return spsolve(self.matrix, rhs)


JACOBIAN = sp.csr_array([[1.0, 1, 0], [0, 1, 1], [0, 0, 1]])
CHAIN = linear(JACOBIAN, np.ones(3))


def test_the_structure_is_analysed_once():
    counting = Counting()
    best, stats, solver = optimize(CHAIN, 3, counting)
    assert_allclose(best.data(), [1, 0, 1], atol=1e-9)
    sym.optimize(solver, CHAIN, best)
    assert counting.analyses == 1 and len(stats.iterations) > 3
    covariance = solver.compute_covariance(stats.best_linearization.hessian_lower)
    assert_allclose(covariance @ (JACOBIAN.T @ JACOBIAN).toarray(), np.eye(3), atol=1e-14)


@pytest.mark.parametrize("other", [JACOBIAN[:, [1, 0, 2]], sp.eye_array(3), JACOBIAN.toarray()])
def test_a_changed_structure_is_an_error_until_the_next_reset(other):
    best, stats, solver = optimize(CHAIN, 3, iterations=1)
    with pytest.raises(ValueError, match="sparsity structure"):
        solver.iterate(linear(other, np.ones(3)), stats)
    solver.iterate(CHAIN, stats)
    assert [record.iteration for record in stats.iterations] == [-1, 0, 1]
    best, _ = sym.optimize(solver, linear(other, np.ones(3)), best, 50)
    assert_allclose(other @ best.at("v"), 1)
