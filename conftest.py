"""Set-up shared by the tests and by the examples in docstrings. x64 is off, as it is for users."""

import gc
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import jaxlm

# Tracing makes objects so fast that the usual threshold has Python collect them all the time.
gc.set_threshold(50_000)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--unoptimized",
        action="store_true",
        help="Have XLA skip its optimisation of machine code, which more than halves its time.",
    )


def pytest_configure(config):
    """XLA reads its flags once in a process, when it first compiles."""
    if config.getoption("--unoptimized"):
        flags = [os.environ.get("XLA_FLAGS", ""), "--xla_backend_optimization_level=0"]
        if jax.__version_info__ < (0, 11):
            flags.append("--xla_cpu_use_fusion_emitters=false")
        os.environ["XLA_FLAGS"] = " ".join(flags).strip()


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace, request):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jaxlm=jaxlm)
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace["tmp_path"] = request.getfixturevalue("tmp_path")


@pytest.fixture(autouse=True)
def _on_cpu_if_marked(request):
    """Beside a GPU, a test that is marked `cpu` runs on the CPU, as do the processes it starts."""
    if jax.default_backend() == "cpu" or not request.node.get_closest_marker("cpu"):
        yield
        return
    request.getfixturevalue("monkeypatch").setenv("JAX_PLATFORMS", "cpu")
    with jax.default_device("cpu"):
        yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["host", pytest.param("compiled", marks=pytest.mark.slow)])
def driver(request, x64):
    """Turns a function of arrays that solves into one that solves on each driver in turn."""
    return jax.jit if request.param == "compiled" else lambda solve: solve


@pytest.fixture
def shared():
    """The folder of outside data."""
    from benchmarks.nist import DATA

    if not (DATA / "data").is_dir():
        is_due = os.environ.get("CI") and not os.environ.get("JAXLM_WITHOUT_DATA")
        give_up = pytest.fail if is_due else pytest.skip
        give_up("No outside data. Set JAXLM_DATA to the folder that holds data/ and reference/.")
    return DATA


@pytest.fixture
def compilations():
    """A list that grows by one with each compilation."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
