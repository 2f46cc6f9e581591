"""Programs and pickles of every release go on working."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from jaxlm.compat import contexthub, symforce
from tests.released.record import T, Y, line, misfit, public_api

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/api.json"))
BEST, COVARIANCE = np.array([0.5, 2]), np.array([[0.35, -0.15], [-0.15, 0.1]])


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def stored(release):
    return pickle.loads((release / "objects.pickle").read_bytes())


def accepts_the_same_calls(now, then):
    if not isinstance(then, list):
        return now == then
    positional = [parameter for parameter in then if "POSITIONAL" in parameter[1]]
    optional = [default is not None or kind.startswith("VAR") for _, kind, default in now]
    # An argument that had to be given may have gained a default.
    now = [
        [name, kind, None if [name, kind, None] in then else default] for name, kind, default in now
    ]
    return (
        now[: len(positional)] == positional
        and all(parameter in now for parameter in then)
        and all(may or parameter in then for parameter, may in zip(now, optional, strict=True))
    )


def test_every_public_name_keeps_its_signature(release):
    then, now = json.loads((release / "api.json").read_text()), public_api()
    assert len(then) > 300
    assert then.keys() - now.keys() == set()
    assert [name for name in then if not accepts_the_same_calls(now[name], then[name])] == []


def test_pickles_open_in_a_process_that_has_imported_nothing(release):
    program = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))"
    subprocess.run([sys.executable, "-c", program, release / "objects.pickle"], check=True)


def test_stored_settings_still_solve(stored):
    assert stored["options"] == jaxlm.Options(
        50, 1e-6, "nielsen", 0.1, "cholesky", "gauss_newton", True
    )
    assert stored["status"] is jaxlm.Status.STALLED
    for loss in stored["losses"]:
        assert loss == type(loss)(2.0, block=2)
        sol = jaxlm.least_squares(misfit, BEST + 0.1, loss=loss, options=stored["options"])
        assert sol.success
    sol = jaxlm.least_squares(misfit, [1, 1], constraints=stored["constraints"])
    assert_allclose(sol.x, [7 / 6, 11 / 6])
    assert [element.tangent_dim for element in stored["manifolds"]] == [2, 3]


def test_stored_results_are_whole(stored):
    fit, batch, sol = stored["fit"], stored["batch"], stored["solution"]
    assert_allclose([fit.params["a"], fit.params["b"]], BEST)
    assert_allclose(fit.covariance, COVARIANCE)
    assert_allclose([fit.reduced_chi_squared, fit.history.cost[0]], [0.5, 5])
    assert "AIC" in str(fit) and fit.names == ("a", "b")
    assert_allclose(fit.derive(lambda p: 2 * p["b"]), stored["estimate"])
    assert_allclose(batch.to_dataframe()[["a", "b"]], [BEST, 2 * BEST])
    assert_allclose([*sol.x, *sol.residual], [1, 25 / 14, *(line(T, 1, 25 / 14) - Y)], atol=1e-9)
    assert_allclose(stored["search"].minima.x, [BEST])
    assert stored["bootstrap"].stderr["b"] > 0
    assert_allclose(stored["interval"].upper["b"], 2 + 4.302653 * 0.1**0.5, rtol=1e-3)
    assert stored["progress"].cost == pytest.approx(5)


@pytest.mark.parametrize(("name", "damping"), [("state", None), ("nielsen state", "nielsen")])
def test_a_stored_solve_goes_on(stored, name, damping):
    state = stored[name]
    while not state.done:
        state = jaxlm.step(misfit, state, options=jaxlm.Options(damping=damping))
    assert_allclose(state.x, BEST)


def test_a_stored_optimizer_goes_on(stored):
    start = np.ones(2, np.float32)
    change, _ = jaxlm.as_optax().update(None, stored["optax state"], start, residual_fn=misfit)
    assert_allclose(start + change, BEST, atol=0.02)


def test_a_stored_graph_keeps_its_cost(stored):
    assert stored["graph"].cost(np.zeros(3)) == pytest.approx(4)


def test_stored_objects_of_the_compat_layers_are_whole(stored):
    best, stats = stored["symforce"]
    assert best.at("x") == pytest.approx(3)
    assert stats.status is symforce.OptimizationStatus.SUCCESS
    assert_array_equal(stored["symforce values"].at("p").to_storage(), [0, 0, 0, 1, 0, 0, 0])
    assert [len(element.to_storage()) for element in stored["symforce geometry"]] == [4, 7, 2, 4]
    assert stored["symforce params"].iterations == 7
    params, result = stored["contexthub"]
    assert_allclose(contexthub.lm_solve(lambda x, _: x**2 - 4, params, [1.0]).state, result.state)
