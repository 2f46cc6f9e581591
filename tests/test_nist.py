from collections import Counter
from functools import partial
from itertools import product

import jax
import numpy as np
import pytest

import jaxlm
from benchmarks import accuracy, nist
from tests.problems import largest_cosine

pytestmark = [pytest.mark.usefixtures("shared"), pytest.mark.compiler]


@pytest.mark.slow
def test_certified_values_and_far_starts(x64):
    """One test, so that each problem is compiled once and the far starts are counted together."""
    assert len(nist.names()) == 27
    wins = Counter()
    for problem in map(nist.load, nist.names()):
        residual, jacobian = jax.jit(problem.residual), jax.jit(jax.jacfwd(problem.residual))
        starts, on_host = (
            problem.far_starts(10, seed=0),
            partial(jaxlm.fit, problem.model, problem.x, problem.y),
        )
        for driver, fit in (("host", on_host), ("compiled", jax.jit(on_host))):
            for start in problem.starts:
                assert_certified(problem, fit(start), 9)
            for res in map(fit, starts):
                wins[driver] += problem.is_optimum(res.cost)
                if res.success and not problem.is_optimum(res.cost):
                    at = (np.asarray(function(res.params)) for function in (jacobian, residual))
                    assert largest_cosine(*at) < 1e-6, (problem.name, driver)
        for method, start in product(("trf", "lm"), starts):
            found = accuracy.scipy_tight(method, residual, jacobian, start)
            wins[method] += problem.is_optimum(found.cost)
    assert min(wins["host"], wins["compiled"]) > max(wins["trf"], wins["lm"]), wins


@pytest.mark.slow
def test_certified_values_from_differences():
    assert len(nist.names()) == 27
    for problem in map(nist.load, nist.names()):
        for start in problem.starts:
            res = jaxlm.fit(problem.in_numpy, problem.x, problem.y, start)
            assert res.derivatives == "differences"
            assert_certified(problem, res, 6, 4)


def assert_certified(problem, res, digits, digits_of_errors=6):
    assert res.status == jaxlm.Status.CONVERGED, problem.name
    assert nist.digits(res.params, problem.certified) >= digits, problem.name
    # Lanczos1's residuals are at rounding level.
    needed = 2 if problem.name == "Lanczos1" else digits_of_errors
    assert nist.digits(res.stderr, problem.stderr) >= needed, problem.name
