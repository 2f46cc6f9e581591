"""Workers that were forked, and functions that raise for some fits."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlm
from jaxlm import Status, models

X = np.linspace(0, 4, 20)

FORKING = """
import multiprocessing, warnings
import jax.numpy as jnp, numpy as np, jaxlm

warnings.simplefilter("ignore")
t = np.linspace(0, 4, 20)
CALLS = [
    lambda: jaxlm.fit(lambda t, k: 1 / (1 + k * t), t, 1 / (1 + 2 * t), [1.0]).params[0],
    lambda: jaxlm.fit(jaxlm.models.Exponential(), t, np.exp(-2 * t)).params["rate"],
    lambda: jaxlm.fit_batch(lambda t, k: np.exp(-k * t), t, [np.exp(-2 * t)], [1.0]).params[0, 0],
    lambda: jaxlm.fit(lambda t, k: jnp.exp(-k * t), t, np.exp(-2 * t), [1.0]).params[0],
]

def attempt(index):
    try:
        return f"{CALLS[index]():.6f}"
    except RuntimeError as error:
        return "spawn" if "spawn" in str(error) else str(error)

for _ in range(2):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(*pool.map_async(attempt, [0, 3] if _ == 0 else range(4)).get(60))
    jnp.ones(3).sum()
"""


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks by default.")
@pytest.mark.cpu
def test_a_forked_worker_fits_or_refuses_and_never_hangs():
    done = subprocess.run(
        [sys.executable, "-c", FORKING], capture_output=True, text=True, timeout=200
    )
    before, after = map(str.split, done.stdout.splitlines())
    assert before == ["2.000000"] * 2, done.stderr
    assert after == ["2.000000"] * 3 + ["spawn"], done.stderr


def fussy(x, slope):
    if slope < 0:
        raise LookupError("no such slope")
    return slope * x


@pytest.mark.parametrize("at_start", [False, True])
@pytest.mark.parametrize("row", [0, 2])
def test_a_fit_whose_model_raises_gets_a_status_and_one_warning(row, at_start):
    slopes = np.where(np.arange(4) == row, -3.0, 2.0)
    starts = np.sign(slopes)[:, None] if at_start else [1.0]
    with pytest.warns(UserWarning) as caught:
        res = jaxlm.fit_batch(fussy, X, np.outer(slopes, X), starts)
        sol = jaxlm.least_squares_batch(lambda p, s: fussy(X, p[0]) - s * X, starts, (slopes,))
    said = [str(w.message) for w in caught if "raised" in str(w.message)]
    assert len(said) == 2 and f"row {row}, with LookupError('no such slope')" in said[0]
    for result, values in ((res, res.params), (sol, sol.x)):
        assert result.status[row] == Status.RAISED and not result.success[row]
        assert_allclose(values[:, 0], np.where(slopes > 0, 2, np.nan))
    assert "RAISED" in str(res)


@pytest.mark.parametrize("start", [1.0, -1.0])
def test_an_error_of_every_fit_reaches_the_caller(start, recwarn):
    with pytest.raises(LookupError, match="no such slope"):
        jaxlm.fit_batch(fussy, X, np.outer([-1.0, -2.0], X), [start])


def test_a_guess_that_raises_fails_its_own_fit_alone():
    def guess(x, y):
        return {"slope": y[y > 0][0]}

    model = models.Model(lambda x, slope: float(slope) * x, guess=guess)
    with pytest.warns(UserWarning) as caught:
        res = jaxlm.fit_batch(model, X, np.outer([-1.0, 2, 3], X))
    assert sum("row 0, with IndexError" in str(w.message) for w in caught) == 1
    assert res.success.tolist() == [False, True, True]
    with pytest.raises(IndexError), pytest.warns(UserWarning, match="one by one"):
        jaxlm.fit_batch(model, X, np.outer([-1.0, -2], X))
