"""Labelled cubes, in memory and on a Dask cluster, and what must be pickled to get there."""

import os
import pickle
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from tests.problems import T, decay, decay_data, line, rosenbrock

P0 = {"a": 2.0, "k": 1.0, "b": 0.2}


@pytest.fixture
def cube():
    xr = pytest.importorskip("xarray")
    values = decay_data(6, 4).transpose(0, 2, 1)
    values[2, :, 1] = np.nan
    return xr.DataArray(values, {"row": list("abcdef"), "t": T, "column": [10, 20, 30, 40]})


def test_a_dask_cube_gives_a_lazy_labelled_dataset(cube):
    p0, sigma = P0 | {"a": cube.max("t")}, 1 + cube.t
    lazy = jaxlm.xarray.fit(decay, cube.chunk(row=4, t=5), "t", p0, sigma=sigma)
    assert all(variable.chunks == ((4, 2), (4,)) for variable in lazy.values())
    found = lazy.compute()
    assert dict(found.dtypes) == dict(lazy.dtypes)
    assert found.identical(jaxlm.xarray.fit(decay, cube, "t", p0, sigma=sigma))
    one = jaxlm.fit(decay, T, cube.sel(row="e", column=20), P0, sigma=1 + T)
    at = found.sel(row="e", column=20)
    assert_allclose([at.k, at.k_stderr, at.cost], [one.params["k"], one.stderr["k"], one.cost])
    assert found.status.sel(row="c", column=20) == jaxlm.Status.TOO_FEW_POINTS
    assert found.success.sum() == 23


@pytest.mark.slow
def test_several_dimensions_make_one_data_set(cube):
    planes = (cube.t + 0.1 * cube.column) * (cube.row == "b")
    found = jaxlm.xarray.fit(
        lambda x, a, b: a * x[0] + b * x[1], planes, ["column", "t"], {"a": 1, "b": 1}
    )
    assert_allclose(found[["a", "b"]].sel(row="b").to_dataarray(), [0.1, 1])


@pytest.mark.parametrize(
    ("dim", "p0", "message"),
    [
        ("time", P0, "dim is 'time'"),
        ("row", P0, "not all numbers"),
        ("t", [1, 2, 3], "Give a dict"),
        ("t", P0 | {"a": np.ones(6)}, r"p0\['a'\] must be"),
        ("t", P0 | {"cost": 1}, "'cost' twice"),
        ("t", {"a": 1}, "parameters of model"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_computed(cube, dim, p0, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxlm.xarray.fit(decay, cube.chunk(), dim, p0)


@pytest.mark.slow
def test_the_result_is_whole_after_a_worker_is_killed(cube, tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "killed"

    def fatal_once(block, block_id=None):
        if block_id[0] == 3 and not marker.exists():
            marker.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    chunks = cube.chunk(row=1)
    chunks = chunks.copy(data=chunks.data.map_blocks(fatal_once, meta=chunks.data._meta))
    lazy = jaxlm.xarray.fit(lambda t, a, b: a + b * t, chunks, "t", {"a": 1, "b": 1})
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        workers = client.run(os.getpid).values()
        found = lazy.compute()
    assert int(marker.read_text()) in workers
    slopes = np.moveaxis(cube.values, 1, 2) @ np.linalg.pinv(np.vander(T, 2))[0]
    assert_allclose(found.b.where(found.success), slopes)


def test_models_options_and_results_survive_pickling():
    settings = {
        "loss": jaxlm.losses.Huber(0.5),
        "options": jaxlm.Options(max_iterations=50, history=True),
        "constraints": jaxlm.LinearInequality([[1.0, 1.0]], [0.0]),
    }
    model, copies = pickle.loads(pickle.dumps((line, settings)))
    results = [
        jaxlm.fit(line, T, decay_data(), [1, 1], **settings),
        jaxlm.fit_batch(decay, T, decay_data(3), P0),
        jaxlm.least_squares(rosenbrock, [-1.2, 1.0]),
    ]
    assert_array_equal(
        jaxlm.fit(model, T, decay_data(), [1, 1], **copies).params, results[0].params
    )
    for result in results:
        assert np.all(result.success)
        copy = pickle.loads(pickle.dumps(result))
        jax.tree.map(assert_array_equal, copy, result)
        assert str(copy) == str(result)


def test_a_labelled_x_is_paired_by_its_labels():
    xr = pytest.importorskip("xarray")
    x = xr.DataArray([1.0, 2, 4, 7], coords={"run": list("abcd")})
    data, start = (2 * x + 1).sel(run=list("cadb")), {"a": 1.0, "b": 1.0}

    def fit(data, x):
        return jaxlm.xarray.fit(lambda x, a, b: a + b * x, data, "run", start, x=x)

    assert fit(data, x)["b"] == pytest.approx(2)
    with pytest.raises(ValueError, match="labels of x along 'run'"):
        fit(data, x.assign_coords(run=list("abce")))
    with pytest.raises(ValueError, match="x varies along 'sample'"):
        fit(data.expand_dims(sample=2), x.expand_dims(sample=2))


@pytest.mark.slow
def test_a_lazy_fit_keeps_float64_where_x64_is_off():
    xr = pytest.importorskip("xarray")
    t = np.linspace(0, 4, 9)
    data = xr.DataArray(np.exp(-0.7 * t)[None], dims=("row", "t")).chunk(row=1)
    with jax.enable_x64(True):
        lazy = jaxlm.xarray.fit(lambda t, k: jnp.exp(-k * t), data, "t", {"k": 1.0}, x=jnp.array(t))
    assert lazy["k"].compute().item() == pytest.approx(0.7, rel=1e-12)
