"""The log-likelihood of a fit's data, as a JAX function of the parameters.

Up to a constant, ln L = −cost / s², where the cost is ½χ², or half the deviance of counts. The
level s of the noise is 1 if that is known. Otherwise it is held at the fit's estimate, s² = χ²/dof,
so that the curvature of ln L is the inverse of the fit's covariance. With errors in x, the true x
are profiled out.

A fit of NumPy data runs in float64 even if JAX does not. For a caller in float32, the model is then
traced again, since a program cannot change its types.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxlm.codegen.cache import compiled
from jaxlm.codegen.internals import outside_any_trace
from jaxlm.extras import warn
from jaxlm.inputs.arrays import Precision, Shape
from jaxlm.inputs.fit import FitProblem
from jaxlm.inputs.labels import labels_of
from jaxlm.inputs.layout import with_arrays
from jaxlm.inputs.model import trace_model
from jaxlm.inputs.untraced import traced_objective
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, ignore_fp_errors, namespace
from jaxlm.problems.batched import Batch, for_each_fit, for_each_fit_on_host
from jaxlm.problems.objective import Objective
from jaxlm.problems.on_host import HostObjective, as_numpy
from jaxlm.problems.orthogonal import Points, distances_in_trace
from jaxlm.pytrees import PyTree, is_inexact, map_leaves
from jaxlm.tracing.traced import Traced, trace
from jaxlm.uncertainty.source import (
    RememberedFit,
    check_same_trace,
    data_shape,
    points_of,
    with_copies,
)

# An error in ln L of this size changes a sampler's acceptance ratios by a tenth.
_MOST_ROUNDING = 0.1


class LogLikelihood:
    """Of one fit, or of all the sets of a global one.

    Attributes:
        fit: The fit, or any one of the sets.
        problem: That of all the data.
        best: The fitted parameters, as the result holds them.
        level: s.
    """

    def __init__(self, fit: RememberedFit, problem: FitProblem, best: PyTree) -> None:
        if problem.task.objective.loss is not None:
            raise ValueError(
                "log_likelihood needs a fit without a loss, since a robust cost is no likelihood. "
                "Fit without one, or write the density of the outliers yourself."
            )
        self.fit, self.problem, self.level = fit, problem, _noise_level(fit)
        self.best = with_copies(jax.device_get(best))
        self._objectives: dict[tuple[np.dtype, bool], Batch[Objective]] = {}

    def __call__(self, params: PyTree) -> Array:
        params = self._checked(params)
        precision = Precision.of([np.empty(0, self.problem.precision.dtype)], params)
        key = precision.dtype, precision.to_numpy
        if key not in self._objectives:
            with outside_any_trace():
                self._objectives[key] = self._objectives_in(precision)
        if self._objectives[key].stacked.is_untraced:
            self.fit.require_unchanged("x")
        return self._value(self._objectives[key], params, precision)

    def _value(self, objectives: Batch[Objective], params: PyTree, precision: Precision) -> Array:
        with precision.scope():
            x, level = self._points(params, precision), np.asarray(self.level, precision.dtype)
            total = _total_on_host if objectives.stacked.is_untraced else _compiled_total
            return precision.deliver(total(objectives, x, level))

    def _points(self, params: PyTree, precision: Precision) -> Batch[Point]:
        problem = replace(self.problem, precision=precision)
        return points_of(problem, params, problem.batch_axes)

    def _checked(self, params: PyTree) -> PyTree:
        """`params` in the form of `best`, with the fitted values of the held ones that it omits."""
        labels, best = self.problem.layout.labels, self.best
        if isinstance(params, Mapping) or labels_of(params):
            params = dict(params.items())
            best = best if isinstance(best, dict) else dict(zip(labels or (), best, strict=True))
            if unknown := [name for name in params if name not in best]:
                raise ValueError(
                    f"params names {unknown[0]!r}, which is no parameter. Use {list(best)}."
                )
            if missing := [k for k in best if k not in params and not _is_held(self.problem, k)]:
                raise ValueError(
                    f"params lacks {missing[0]!r}. Only fixed and tied parameters may be left out."
                )
            params = best | params
        params = with_arrays(params, "params")
        given, wanted = (jax.tree.map(np.shape, tree) for tree in (params, best))
        if given != wanted:
            raise ValueError(
                f"params has the shape {given}, and the fit's have {wanted}. Give one point like "
                "res.params; for many, use jax.vmap."
            )
        return params

    def _objectives_in(self, precision: Precision) -> Batch[Objective]:
        """The objectives for a caller of this precision. One who uses NumPy needs no trace."""
        own = self.problem.tasks.rearranged(lambda task: task.objective)
        if own.is_lone:
            own = own.replace(observations=as_numpy(own.stacked.observations).prepare())
        is_narrower = precision.dtype != self.problem.precision.dtype
        objectives = own
        if is_narrower or (own.stacked.is_untraced and not precision.to_numpy):
            with self.problem.precision.scope():
                self.fit.require_unchanged("x")
                check_same_trace(self.fit)
            with precision.scope():
                objectives = self._traced_anew(own, precision.in_numpy())
        if is_narrower:
            narrow = self._value(objectives, self.best, precision.in_numpy())
            wide = self._value(own, self.best, self.problem.precision.in_numpy())
            if np.isfinite(wide) and not np.abs(narrow - wide) <= _MOST_ROUNDING:
                warn(
                    f"log_likelihood is {narrow:.6g} at the fit in float32, and {wide:.6g} in "
                    "float64. Enable x64 in JAX, or rescale the data."
                )
        return objectives

    def _traced_anew(self, objectives: Batch[Objective], precision: Precision) -> Batch[Objective]:
        def cast(array: Array) -> Array:
            return precision.cast(np.asarray(array)) if is_inexact(array) else array

        problem, shape = self.fit.problem, data_shape(self.problem)
        model = trace_model(problem.call, self.fit.x, problem.layout, precision, 0, shape).function
        objectives = map_leaves(cast, objectives)
        if isinstance(points := objectives.one_fit().data, Points):
            types = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), points)
            examples = problem.layout.examples(precision)
            model = trace(partial(_distances, model, shape), examples, types)
        objectives = objectives.replace(function=model)
        if not objectives.stacked.is_untraced:
            return objectives
        return traced_objective(objectives, self._points(self.best, precision))


def _distances(model: Traced, shape: Shape, parts: list[Array], points: Points) -> Array:
    return distances_in_trace(model, parts, points)[0].reshape(shape)


def _noise_level(fit: RememberedFit) -> float:
    if np.isinf(fit.dof):
        return 1.0
    fit.require_success("Without absolute_sigma, log_likelihood")
    cost = float(fit.outcome.cost) if fit.whole is None else fit.whole.cost
    if fit.dof <= 0 or cost == 0:
        raise ValueError(
            "log_likelihood needs the level of the noise, of which this fit's residuals say "
            "nothing. Give sigma with absolute_sigma=True."
        )
    return float(np.sqrt(2 * cost / fit.dof))


def _is_held(problem: FitProblem, name: str) -> bool:
    """Whether the parameter is fixed or tied, in all sets. A tied one's stand-in is fixed."""
    layout, box = problem.layout, problem.task.box
    if box is None:
        return False
    held = np.asarray(np.atleast_2d(np.equal(box.lower, box.upper)).all(0))
    if layout.labels is not None:
        return bool(held[layout.labels.index(name)])
    return all(flags.all() for flags in jax.tree.leaves(layout.tangent_tree(held * 1.0)[name]))


def _of_one(rows: Objective, x: Point, level: Array) -> Array:
    rows = rows.prepare()
    residual = rows.residual(x)
    terms = rows.terms(residual, None)
    return -((residual / level) ** 2 if terms is None else terms.square).sum() / 2


def _summed(values: Array) -> Array:
    """Where the model is undefined, or gives a negative mean count, the data are impossible."""
    total, xp = values.sum(), namespace(values)
    return xp.where(xp.isnan(total), -np.inf, total)


@compiled
def _compiled_total(objectives: Batch[Objective], x: Batch[Point], level: Array) -> Array:
    finite = objectives.replace(slope_at_zero=0.0)
    return _summed(for_each_fit(_of_one, finite, x, level))


@ignore_fp_errors
def _total_on_host(objectives: Batch[Objective], x: Batch[Point], level: Array) -> Array:
    def of_one(objective: Objective, x: Point) -> Array:
        return _of_one(HostObjective.of(objective, x), x, level)

    return _summed(for_each_fit_on_host(of_one, objectives, x))
