"""How well a model fits: reduced χ², and the information criteria.

With N points and k fitted parameters, AIC = D + 2k and BIC = D + k ln N, where D is −2 ln L up to
a constant that depends on the data alone:

    D = χ²             when sigma is taken at its word,
    D = N ln(χ² / N)   when the level of the noise is estimated too,
    D = the deviance   for counts.

A robust cost is no likelihood, so it has none of these.
"""

import enum
from typing import Protocol

import jax
import numpy as np

from jaxlm.inputs.problem import UserProblem
from jaxlm.numerics import Array, Flag, namespace, on_host
from jaxlm.problems.noise import Data, Poisson
from jaxlm.problems.task import Outcome, Task
from jaxlm.pytrees import PyTree, pytree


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


class _Fit(Protocol):
    """The fields of a `FitResult` that the measures of goodness read."""

    @property
    def cost(self) -> Array: ...
    @property
    def success(self) -> Array: ...
    @property
    def dof(self) -> Array: ...
    @property
    def active_bounds(self) -> PyTree: ...
    @property
    def _context(self) -> Context | None: ...


def data_of(task: Task) -> Data:
    data = task.objective.observations
    assert isinstance(data, Data)
    return data


def context_of(problem: UserProblem, outcome: Outcome) -> Context:
    task, shape = problem.task, outcome.status.shape
    xp, is_jax = namespace(outcome.status), not on_host(outcome.status)

    def with_batch_axes(vectors: Array) -> Array:
        vectors = vectors if is_jax else np.asarray(vectors)
        return vectors.reshape(shape + vectors.shape[1:]) if vectors.ndim > 1 else vectors

    y, zeros = with_batch_axes(data_of(task).y), xp.zeros_like(outcome.status)
    points = zeros + task.rows
    # One quick pass over a large batch shows that nothing is missing.
    if is_jax or np.isnan(np.min(y, initial=0)):
        missing = xp.sum(xp.isnan(y), -1, np.int32) * (2 if problem.is_complex else 1)
        points = points - missing
    fixed = None
    if task.box is not None:
        equal = with_batch_axes(task.box.lower) == with_batch_axes(task.box.upper)
        fixed = xp.array(xp.broadcast_to(equal, outcome.x.coordinates.shape))
    likelihood = xp.full_like(zeros, int(_likelihood(task)), np.int8)
    return Context(likelihood, xp.asarray(points), fixed)


def _likelihood(task: Task) -> Likelihood:
    if task.objective.loss is not None:
        return Likelihood.NONE
    if isinstance(task.objective.observations, Poisson):
        return Likelihood.POISSON
    return Likelihood.SCALED if task.errors == "scaled" else Likelihood.ABSOLUTE


def _if_defined(result: _Fit, value: Array, condition: Flag | bool = True) -> Array:
    assert result._context is not None
    has_likelihood = result._context.likelihood != int(Likelihood.NONE)
    return namespace(value).where(result.success & has_likelihood & condition, value, np.nan)


def reduced_chi_squared(result: _Fit) -> Array:
    dof = namespace(result.dof).maximum(result.dof, 1).astype(result.cost.dtype)
    return _if_defined(result, 2 * result.cost / dof, result.dof > 0)


def information_criterion(result: _Fit, bayesian: bool) -> Array:
    """The BIC, or else the AIC."""
    assert result._context is not None
    context, xp = result._context, namespace(result.cost)
    points = context.points.astype(result.cost.dtype)
    fitted = (context.points - result.dof).astype(points.dtype)
    # A parameter that ended on a bound took no degree of freedom, but it was fitted.
    for sides in jax.tree.leaves(result.active_bounds):
        own = tuple(range(points.ndim, sides.ndim))
        fitted = fitted + (abs(sides.real) + abs(sides.imag)).astype(points.dtype).sum(own)
    with np.errstate(all="ignore"):
        is_scaled = context.likelihood == int(Likelihood.SCALED)
        misfit = xp.where(is_scaled, points * xp.log(2 * result.cost / points), 2 * result.cost)
        return _if_defined(result, misfit + fitted * (xp.log(points) if bayesian else 2))


def correlation(covariance: Array) -> Array:
    xp = namespace(covariance)
    errors = xp.sqrt(xp.diagonal(covariance, axis1=-2, axis2=-1))
    errors = xp.where((errors > 0) & (errors < np.inf), errors, np.nan)
    return xp.clip(covariance / errors[..., :, None] / errors[..., None, :], -1, 1)
