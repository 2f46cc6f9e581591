"""What a fit's result keeps of its problem, to tell how well the model fits."""

import enum

import numpy as np

from jaxlm.inputs.fit import FitProblem
from jaxlm.numerics import Array, namespace, on_host
from jaxlm.problems.noise import Data, Poisson
from jaxlm.problems.stacked import real_rows
from jaxlm.problems.task import Outcome
from jaxlm.pytrees import pytree


class Likelihood(enum.IntEnum):
    SCALED = 0
    ABSOLUTE = 1
    POISSON = 2
    NONE = 3


@pytree
class Context:
    """What the report needs to know of each fit's problem.

    All are arrays, so that fits with different noise models have one pytree structure.
    """

    likelihood: Array  # a code from `Likelihood`
    points: Array  # the real data values that are not missing
    fixed: Array | None  # a flag for each flat coordinate; None without bounds
    priors: Array | None = None  # the rows that they add to the points


def context_of(problem: FitProblem, outcome: Outcome) -> Context:
    task, shape = problem.task, outcome.status.shape
    xp, is_jax = namespace(outcome.status), not on_host(outcome.status)

    def with_batch_axes(vectors: Array) -> Array:
        vectors = vectors if is_jax else np.asarray(vectors)
        return vectors.reshape(shape + vectors.shape[1:]) if vectors.ndim > 1 else vectors

    def count(data: Data) -> Array:
        y, rows = with_batch_axes(data.y), zeros + real_rows(data)
        # One quick pass over a large batch shows that nothing is missing.
        if is_jax or np.isnan(np.min(y, initial=0)):
            rows = rows - xp.sum(xp.isnan(y), -1, np.int32) * (2 if y.dtype.kind == "c" else 1)
        return xp.asarray(rows)

    zeros, priors = xp.zeros_like(outcome.status), problem.priors_of(task)
    points = sum(map(count, problem.data_sets), zeros)
    fixed = None
    if task.box is not None:
        equal = with_batch_axes(task.box.lower) == with_batch_axes(task.box.upper)
        fixed = xp.array(xp.broadcast_to(equal, outcome.x.coordinates.shape))
    likelihood = xp.full_like(zeros, int(_likelihood(problem)), np.int8)
    return Context(likelihood, xp.asarray(points), fixed, None if priors is None else count(priors))


def _likelihood(problem: FitProblem) -> Likelihood:
    task = problem.task
    if task.objective.loss is not None:
        return Likelihood.NONE
    if any(isinstance(data, Poisson) for data in problem.data_sets):
        return Likelihood.POISSON
    return Likelihood.SCALED if task.errors == "scaled" else Likelihood.ABSOLUTE
