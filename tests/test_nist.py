from functools import partial

import jax
import numpy as np
import pytest

import jaxlm
from benchmarks import accuracy, nist
from tests.problems import largest_cosine

pytestmark = pytest.mark.usefixtures("shared")


@pytest.mark.slow
def test_certified_values_and_far_starts(driver):
    """One test, so that each problem is compiled once and the far starts are counted together."""
    assert len(nist.names()) == 27
    wins = dict.fromkeys(["jaxlm", "trf", "lm"], 0)
    for problem in map(nist.load, nist.names()):
        fit = driver(partial(jaxlm.fit, problem.model, problem.x, problem.y))
        for start in problem.starts:
            res = fit(start)
            assert res.status == jaxlm.Status.CONVERGED, problem.name
            assert nist.digits(res.params, problem.certified) >= 9, problem.name
            # Lanczos1's residuals are at rounding level.
            needed = 2 if problem.name == "Lanczos1" else 6
            assert nist.digits(res.stderr, problem.stderr) >= needed, problem.name

        residual, jacobian = jax.jit(problem.residual), jax.jit(jax.jacfwd(problem.residual))
        for start in problem.far_starts(10, seed=0):
            res = fit(start)
            wins["jaxlm"] += problem.is_optimum(res.cost)
            if res.success and not problem.is_optimum(res.cost):
                cosine = largest_cosine(
                    np.asarray(jacobian(res.params)), np.asarray(residual(res.params))
                )
                assert cosine < 1e-6, (problem.name, start)
            for method in ("trf", "lm"):
                wins[method] += problem.is_optimum(
                    accuracy.scipy_tight(method, residual, jacobian, start).cost
                )
    assert wins["jaxlm"] > max(wins["trf"], wins["lm"]), wins
