import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from jaxlm import Options, Status
from tests.problems import START, T, decay, decay_data, rosenbrock


def solve(**options):
    return jaxlm.least_squares(rosenbrock, [-1.2, 1.0], options=Options(history=True, **options))


def test_watching_shows_each_step_of_the_same_solve(capsys):
    seen, plain = [], solve()
    watched = solve(verbose=True, callback=seen.append)
    assert plain.success
    assert (watched.status, watched.iterations) == (plain.status, plain.iterations)
    for name in ("cost", "damping", "gain_ratio", "accepted"):
        expected = getattr(plain.history, name)[: plain.iterations + 1]
        assert_allclose([getattr(at, name) for at in seen], expected, rtol=1e-6, atol=1e-20)

    header, *lines, last = capsys.readouterr().out.splitlines()
    assert header.split()[:2] == ["iteration", "cost"] and last == plain.message
    assert_allclose([float(line.split()[1]) for line in lines], [at.cost for at in seen])
    assert ["rejected" in line for line in lines[1:]] == [not at.accepted for at in seen[1:]]


def test_a_stop_keeps_the_best_point_and_compiles_nothing(compilations):
    seen = []
    solve(callback=seen.append)
    compilations.clear()
    rejected = next(at.iteration for at in seen[1:] if not at.accepted)

    def raises(progress):
        if progress.iteration == rejected:
            raise StopIteration

    for callback in (raises, lambda progress: progress.iteration == rejected):
        sol = solve(callback=callback)
        assert (sol.status, sol.success, sol.iterations) == (Status.STOPPED, False, rejected)
        assert_array_equal(sol.x, seen[rejected - 1].x)
    assert solve(callback=lambda progress: progress.iteration == seen[-1].iteration).success
    assert not compilations


@pytest.mark.slow
def test_a_watched_matrix_free_fit_has_the_usual_errors():
    def fit(y, **options):
        return jaxlm.fit(decay, T, y, START, bounds=(-np.inf, np.inf), options=Options(**options))

    watching = {"linear_solver": "cg", "callback": lambda progress: None}
    watched = fit(decay_data(), **watching)
    assert watched.success
    assert_allclose(watched.stderr, fit(decay_data()).stderr, rtol=1e-6)
    refused = fit(decay_data() * np.nan, **watching)
    assert refused.status == Status.TOO_FEW_POINTS and np.isnan(refused.cost)


VERBOSE = Options(verbose=True)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jax.jit(lambda x: jaxlm.least_squares(jnp.sin, x, options=VERBOSE))(1.0), "jit"),
        (lambda: jaxlm.fit_batch(decay, T, decay_data(2), START, options=VERBOSE), "batch"),
        (lambda: jaxlm.init(jnp.sin, 1.0, options=VERBOSE), "loop of your own"),
        (lambda: jaxlm.as_optax(options=VERBOSE), "loop of your own"),
        (
            lambda: jaxlm.least_squares(
                jnp.sin, 1.0, constraints=jaxlm.Equality(jnp.cos), options=VERBOSE
            ),
            "constraints",
        ),
        (lambda: Options(callback=3), "function"),
    ],
)
def test_what_cannot_be_watched_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.slow
def test_a_solve_too_large_for_the_host_is_watched_between_compiled_steps():
    t, seen = np.linspace(0, 1, 1_000_000), []

    def solve(callback):
        options = Options(callback=callback)
        return jaxlm.least_squares(lambda k: jnp.exp(-k * t) - np.exp(-t), 3.0, options=options)

    sol = solve(seen.append)
    assert sol.success and sol.x == pytest.approx(1)
    assert [progress.iteration for progress in seen] == list(range(sol.iterations + 1))
    stopped = solve(lambda progress: progress.iteration == 2)
    assert (stopped.status, stopped.iterations, stopped.x) == (Status.STOPPED, 2, seen[2].x)
