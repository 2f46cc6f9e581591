"""Sums of like terms compile as one term, and ready models are traced once."""

from functools import wraps

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlm
from jaxlm import models
from jaxlm.manifolds.point import Point
from jaxlm.problems.objective import Objective
from jaxlm.problems.terms import table_by_terms
from jaxlm.tracing import traced

X = np.linspace(0, 10, 50, dtype=np.float32)
STILL = jaxlm.Options(max_iterations=0)


def tables(function, start):
    """The table by terms, that of the whole by `jacfwd`, and how many programs the first needed."""
    programs = set()

    def table_of(objective, like):
        programs.add(objective.function.computation)

        def table(x):
            values, jacobian = objective.linearize(x)
            return jnp.vstack([values, 0 * values, jacobian.T])

        return table

    objective = Objective(traced.trace(lambda p, x: function(p[0], x), [start], X), X)
    point = Point.of_vector(start)
    found = table_by_terms(objective, point, table_of)(point)
    return (
        found,
        np.vstack([function(start, X), 0 * X, jax.jacfwd(function)(start, X).T]),
        len(programs),
    )


def test_the_terms_of_a_sum_give_its_values_and_jacobian():
    def lines(p, x):
        floor, width, *centers = p
        bumps = [(i + 2.0) / (1 + ((x - c) / width) ** 2) for i, c in enumerate(centers)]
        return floor + bumps[0] - (bumps[1] - bumps[2]) + bumps[3] + bumps[4] + p[2] * x

    found, expected, programs = tables(lines, np.float32([0.5, 0.7, 1, 3, 5, 7, 9]))
    assert_allclose(found, expected, atol=1e-5)
    assert programs == 3


def test_terms_that_share_most_of_their_work_stay_together():
    def mixture(p, x):
        shared = jnp.tanh(jnp.sin(jnp.cos(jnp.exp(-p[0] * x))))
        return p[1] * shared + p[2] * shared + p[3] * shared + p[4] * shared + p[0] * shared + x

    found, expected, programs = tables(mixture, np.float32([0.5, 1, 2, 3, 4]))
    assert_allclose(found, expected, atol=1e-5)
    assert programs == 1


def test_a_ready_model_is_traced_once_and_its_rule_never_for_a_comparison(monkeypatch):
    calls, curve = [], models.Voigt._curve
    counted = wraps(curve)(lambda *given: calls.append(1) or curve(*given))
    monkeypatch.setattr(models.Voigt, "_curve", counted)
    monkeypatch.delattr(traced, "_rule_key")
    y = np.exp(-((X - 5) ** 2))
    for _ in range(2):
        calls.clear()
        jaxlm.fit(models.Voigt("once") + models.Constant(), X, y, [1, 5, 1, 1, 0], options=STILL)
    assert not calls


@pytest.mark.parametrize("is_subclass", [False, True])
def test_the_users_code_in_a_model_is_traced_on_each_call(is_subclass):
    gain = 1.0

    class Scaled(models.Constant):
        def _term(self, x, params):
            return gain * super()._term(x, params)

    part = Scaled() if is_subclass else models.Model(lambda x, offset: gain * offset)
    model, offsets = models.Exponential() + part, []
    for gain in (1.0, 2.0):  # noqa: B007
        offsets.append(jaxlm.fit(model, X, np.exp(-X) + 4, [1, 1, 1]).params[2])
    assert_allclose(offsets, [4, 2], 1e-4)


def test_an_eager_fit_of_more_like_peaks_compiles_nothing_new(compilations):
    x = np.linspace(0, 10, 1000)
    for count in (4, 6):
        model = sum(models.Lorentzian(f"p{i}") for i in range(count))
        truth = np.ravel([(1 + i, 1 + 1.5 * i, 0.2) for i in range(count)])
        compilations.clear()
        assert_allclose(jaxlm.fit(model, x, model(x, *truth), 1.01 * truth).params, truth)
    assert not compilations
