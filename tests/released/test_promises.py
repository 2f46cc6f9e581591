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
from tests.released.record import PEAK, T, X, Y, line, misfit, public_api, ready_model

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/api.json"))
BEST, COVARIANCE = np.array([0.5, 2]), np.array([[0.35, -0.15], [-0.15, 0.1]])


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def stored(release):
    return pickle.loads((release / "objects.pickle").read_bytes())


@pytest.fixture(params=[r for r in RELEASES if r.name != "4eb5d03"], ids=lambda folder: folder.name)
def with_models(request):
    """The releases that have ready models, and tied, global and orthogonal fits."""
    return request.param


@pytest.fixture
def stored_fits(with_models):
    return pickle.loads((with_models / "objects.pickle").read_bytes())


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
    command = [sys.executable, "-c", program, release / "objects.pickle"]
    subprocess.run(command, check=True, cwd=release.parents[2])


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


def test_stored_models_still_compute_and_fit(stored_fits):
    assert len(stored_fits["models"]) >= 16
    for name, model in stored_fits["models"].items():
        x = np.stack([X, X]) if name.endswith("2D") else X + 1
        fresh, values = ready_model(name), np.linspace(0.5, 0.9, len(model.names))
        assert model.names == fresh.names
        assert_array_equal(model(x, *values), fresh(x, *values))
    assert jaxlm.fit(stored_fits["sum of models"], X, PEAK).params["peak_center"] == pytest.approx(
        4
    )


def test_stored_fits_of_ready_models_keep_their_derived_values(stored_fits):
    area = 2 * 0.8 * (2 * np.pi) ** 0.5
    assert_allclose(stored_fits["ready fit"].derived.value["peak_area"], area)
    assert_allclose(stored_fits["ready batch"].to_dataframe()["peak_area"], [area, 2 * area], 1e-6)
    assert "peak_fwhm" in str(stored_fits["ready fit"])


def test_stored_tied_global_and_orthogonal_fits_are_whole(stored_fits):
    tied, whole, orthogonal = (stored_fits[f"{k} fit"] for k in ("tied", "global", "orthogonal"))
    assert_allclose([tied.params["a"], tied.params["b"]], BEST)
    assert "tied" in str(tied)
    assert_allclose([*whole.params["a"], whole.params["b"]], [0.5, 1.5, 2])
    assert whole.dof == 5 and "2 data sets" in str(whole)
    # With equal errors on both axes, the line is the first principal axis.
    along_x, along_y = np.linalg.eigh(np.cov(T, Y))[1][:, -1]
    assert_allclose(orthogonal.params[1], along_y / along_x, rtol=1e-7)
    shifted = line(T + orthogonal.x_shift, *orthogonal.params) - Y
    assert_allclose(orthogonal.cost, np.sum(shifted**2 + orthogonal.x_shift**2) / 2)


def test_a_written_map_with_a_landmark_and_a_prior_keeps_its_cost(with_models):
    graph, values = jaxlm.io.read_g2o(with_models / "map.g2o")
    assert_array_equal(values["points"], [[1, 2]])
    assert graph.cost(values) == pytest.approx(0.5)
