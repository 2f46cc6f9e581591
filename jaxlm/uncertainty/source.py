"""What a lone, eager fit remembers of its problem and its noise, and the bands that follow.

A confidence band is μ ± t·δμ. A prediction band adds the noise of a new datum under the root. For
counts it is that of the negative binomial distribution with mean μ and variance μ + δμ².
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxlm.codegen.cache import compiled
from jaxlm.core.status import Status, is_success
from jaxlm.inputs.arrays import Shape, as_array, broadcasts, is_concrete
from jaxlm.inputs.data import read_predictors, read_sigma
from jaxlm.inputs.fit import FitProblem
from jaxlm.inputs.model import trace_model
from jaxlm.manifolds.point import Point
from jaxlm.numerics import (
    Array,
    HostArray,
    as_complex,
    as_real,
    epsilon,
    ignore_fp_errors,
    namespace,
    norm,
)
from jaxlm.problems.batched import Batch, for_each_fit, for_each_fit_on_host
from jaxlm.problems.noise import Correlated, Poisson
from jaxlm.problems.objective import Objective, Observations
from jaxlm.problems.on_host import HostObjective, as_numpy
from jaxlm.problems.task import Outcome
from jaxlm.pytrees import PyTree, T, map_leaves
from jaxlm.uncertainty.derived import Estimate, Interval, checked_levels, critical_values, propagate

# The standard deviation of a Gaussian, over the median of its absolute value.
_SIGMA_PER_MEDIAN = 1.4826
# Rounding moves the norm of a residual by less than this share, in float32 too.
_SAME_MODEL = 1e-5
# A batch's own elementary functions are off by up to this multiple of the rounding error.
_ROUNDINGS = 4
# Below this share of the Poisson variance, the error of the mean moves no quantile.
_LEAST_EXCESS = 1e-8

_CHANGED_MODEL = (
    "The model no longer gives the values that were fitted: something that it reads has changed."
)
CHANGED_DATA = (
    "The data no longer give the cost that was fitted: they have changed since, or something that "
    "the model reads has. A batch keeps no copy. Fit again, or take res[index] before the change."
)


class Whole(NamedTuple):
    """The fit that a data set is a part of."""

    cost: float
    points: int


@dataclass(frozen=True)
class RememberedFit:
    """A fit's x, problem and outcome, with copies of all NumPy arrays. It starts at the answer."""

    x: PyTree
    problem: FitProblem
    outcome: Outcome
    # For a fit of a batch: what was copied only after the solve, and so may have changed.
    borrowed: tuple[str, ...] = ()
    fault: str = ""  # why that is already known to be wrong
    # For one set of a larger fit. The outcome then has its own cost or NaN, and the whole's dof.
    whole: Whole | None = None

    @classmethod
    def of(cls, x: PyTree, problem: FitProblem, outcome: Outcome) -> "RememberedFit":
        kept = read_predictors(x)[0], problem.task, problem.layout.leaves
        x, task, leaves, outcome = with_copies((*kept, replace(outcome, history=None)))
        options = replace(task.options, verbose=False, callback=None)
        task = replace(task, start=outcome.x, options=options, mesh=None)
        layout = replace(problem.layout, leaves=leaves)
        return cls(x, replace(problem, tasks=Batch(task), layout=layout), outcome)

    @property
    def dof(self) -> float:
        """The degrees of freedom of the noise level; infinite if that is known."""
        is_estimated = self.problem.task.errors == "scaled"
        return float(np.asarray(self.outcome.dof)) if is_estimated else np.inf

    def require_unchanged(self, needed: Literal["x", "y"]) -> None:
        """Raise if the cost has changed, as it may with borrowed data or an untraced function."""
        task, is_borrowed = self.problem.task, needed in self.borrowed
        if not (task.is_untraced or is_borrowed):
            return
        if self.fault:
            raise ValueError(self.fault)
        # Within a transformation, a set's function is traced anew for each use.
        if not is_concrete(task):
            return
        with self.problem.precision.scope():
            norms = cost_norms(Batch(task.objective), Batch(task.start))
        if has_changed(np.asarray(self.outcome.cost), *norms):
            raise ValueError(CHANGED_DATA if self.borrowed else f"{_CHANGED_MODEL} Fit again.")

    def of_set(self, index: int = 0) -> "RememberedFit":
        """One data set without the others and without priors. Of a plain fit, the fit itself."""
        problem, whole = self.problem.alone(index), self.whole
        if problem is self.problem:
            return self
        task, cost = problem.task, np.asarray(np.nan)
        if is_concrete(self.outcome, task):
            if whole is None:
                observations = as_numpy(self.problem.task.objective.observations).prepare()
                whole = Whole(float(self.outcome.cost), int(np.asarray(observations.count())))
            if task.is_untraced:
                with problem.precision.scope():
                    cost = np.asarray(
                        cost_norms(Batch(task.objective), Batch(task.start))[0] ** 2 / 2
                    )
        x = self.x[index] if self.problem.is_joint else self.x
        return RememberedFit(x, problem, replace(self.outcome, cost=cost), whole=whole)

    def sets(self) -> list["RememberedFit"]:
        return [self.of_set(index) for index in range(len(self.problem.data_sets))]

    def require_one_set(self) -> None:
        if self.problem.is_joint:
            raise ValueError("A joint fit has a curve for each data set. Choose one with res[i].")

    def require_all_data(self, purpose: str) -> None:
        if self.whole is not None:
            raise ValueError(
                f"{purpose} needs all the data sets, since they share parameters, and this is only "
                "one. Ask the whole of a joint fit. Of a global fit, use stderr, or sample its "
                "log_likelihood."
            )

    def require_success(self, purpose: str) -> None:
        status = Status(int(np.asarray(self.outcome.status)))
        if not is_success(status):
            raise ValueError(f"{purpose} needs a fit that succeeded. {status.message}")


def with_copies(tree: T) -> T:
    """The user may reuse a buffer, and a view of one row would keep a whole cube alive."""
    copies: dict[object, np.ndarray] = {}

    def copied(leaf: object) -> object:
        if not isinstance(leaf, np.ndarray):
            return leaf
        # The task mostly holds a view of x, which needs no second copy.
        key = leaf.ctypes.data, leaf.shape, leaf.strides, leaf.dtype
        return copies[key] if key in copies else copies.setdefault(key, np.array(leaf))

    return map_leaves(copied, tree)


def data_shape(problem: FitProblem) -> Shape:
    """The shape of one data set."""
    shape: Shape = problem.curve.function.computation.result.shape
    return shape


def points_of(problem: FitProblem, params: PyTree, batch: Shape | None) -> Batch[Point]:
    """The points of parameters as a result holds them. A vector's entries may come by name."""
    layout = problem.layout
    if layout.labels is not None and isinstance(params, Mapping):
        entries = [problem.precision.cast(params[name]) for name in layout.labels]
        xp = namespace(entries)
        params = xp.stack(xp.broadcast_arrays(*entries), -1)
    return layout.points(layout.pick(params), problem.precision, batch)


@ignore_fp_errors
def cost_norms(objectives: Batch[Objective], x: Batch[Point]) -> tuple[HostArray, HostArray]:
    """√(2 cost) of each fit, and its rounding error."""

    def on_host(objective: Objective, x: Point) -> tuple[Array, Array]:
        return _cost_norm(HostObjective.of(objective, x), x)

    if objectives.stacked.is_untraced or (objectives.is_lone and x.is_lone):
        size, rounding = for_each_fit_on_host(on_host, objectives, as_numpy(x))
    else:
        size, rounding = compiled(for_each_fit)(Partial(_cost_norm), objectives, x)
    return np.asarray(size), np.asarray(rounding)


def _cost_norm(objective: Objective, x: Point) -> tuple[Array, Array]:
    rows = objective.prepare()
    residual, rounding = rows.residual(x), rows.rounding(x)
    if (terms := rows.observations.terms(residual, None)) is not None:
        rounding = rounding * terms.weight**0.5
    return rows.cost_norm(residual), norm(rounding)


@ignore_fp_errors
def has_changed(cost: HostArray, size: HostArray, rounding: HostArray) -> HostArray:
    """Whether `cost_norms` disagree with the cost that was fitted, if that is a fingerprint."""
    # Below the smallest normal number, a square has lost its digits.
    allowed = _SAME_MODEL * size + _ROUNDINGS * rounding + 2 * np.finfo(cost.dtype).tiny ** 0.5
    is_same = np.isfinite(size) & (abs(size - np.sqrt(2 * cost)) <= allowed)
    return np.asarray(np.isfinite(cost) & ~is_same)


@dataclass(frozen=True)
class Scatter:
    """How the data of a fit scatter around its curve, in flat arrays."""

    source: RememberedFit
    y: np.ndarray
    mean: np.ndarray  # the model; with errors in x, as many `sigma` from y as the curve is
    sigma: np.ndarray  # the stated deviation of each point, or one for all
    factor: np.ndarray | None  # for correlated data, the Cholesky factor over the `known` points

    @classmethod
    def of(cls, source: RememberedFit) -> "Scatter":
        source.require_one_set()
        source = source.of_set()
        task = source.problem.task
        with source.problem.precision.scope():
            x = as_numpy(task.start)
            bare = replace(task.objective, observations=Observations(), loss=None)
            with np.errstate(all="ignore"):
                mean = HostObjective.of(bare, x).values(x).ravel()
        data = source.problem.data
        y, stated, factor = np.asarray(data.y), getattr(data, "sigma", None), None
        sigma = np.ones(1, y.real.dtype) if stated is None else np.asarray(stated)
        if isinstance(data, Correlated):
            covariance, known = np.asarray(data.covariance), ~np.isnan(y)
            sigma = np.sqrt(np.abs(np.diagonal(covariance)))
            factor = np.linalg.cholesky(covariance[np.ix_(known, known)])
        return cls(source, y=y, mean=mean, sigma=sigma, factor=factor)

    @property
    def is_counts(self) -> bool:
        return isinstance(self.source.problem.data, Poisson)

    @property
    def is_robust(self) -> bool:
        return self.source.problem.task.objective.loss is not None

    @property
    def known(self) -> np.ndarray:
        return np.asarray(~np.isnan(self.y))

    def residuals(self) -> np.ndarray:
        """The whitened y − μ of the known points, widened by what the fit took out of them."""
        difference = (self.y - self.mean)[self.known]
        if self.factor is not None:
            whitened = np.linalg.solve(self.factor, difference)
        else:
            whitened = difference / self._deviations()
        dof = max(int(np.asarray(self.source.outcome.dof)), 1)
        points = as_real(whitened).size if self.source.whole is None else self.source.whole.points
        return np.asarray(whitened * np.sqrt(points / dof))

    def level(self) -> float:
        """The deviation of the noise, in units of `sigma`. Under a loss, that of the inliers."""
        if np.isinf(self.source.dof):
            return 1.0
        if self.source.whole is not None and not self.is_robust:
            return float(np.sqrt(2 * self.source.whole.cost / max(self.source.dof, 1)))
        sizes = np.abs(as_real(self.residuals()))
        if self.is_robust:
            return _SIGMA_PER_MEDIAN * float(np.median(sizes))
        return float(np.sqrt(np.mean(sizes**2)))

    def coloured(self, whitened: np.ndarray) -> np.ndarray:
        """Rows of whitened noise at the known points, in the units of y."""
        factor = self.factor
        return np.asarray(whitened * self._deviations() if factor is None else whitened @ factor.T)

    def _deviations(self) -> np.ndarray:
        return np.broadcast_to(self.sigma, self.y.shape).compress(self.known)


def curve(source: RememberedFit, x: PyTree) -> Estimate:
    """The model and its standard error at `x`, or by default at the fit's own points."""
    source.require_one_set()
    problem = source.problem
    with problem.precision.scope():
        objective = problem.curve if x is None else _model_at(source, x, None)
        return problem.precision.deliver(_propagate(source, objective))


def _propagate(source: RememberedFit, objective: Objective) -> Estimate:
    assert source.outcome.covariance is not None
    return propagate(objective, Batch(source.outcome.x), Batch(source.outcome.covariance))


def _model_at(source: RememberedFit, x: PyTree, shape: tuple[int, ...] | None) -> Objective:
    """Trace the model anew at `x`. If that is the fit's own x, `shape` is that of its data."""
    problem, (x, _) = source.problem, read_predictors(x, source.problem.units)
    if shape is None:
        check_same_trace(source)
        x = as_array(x, "x") if isinstance(x, int | float) else x
    # A model that returns a constant is broadcast to this shape.
    whole = shape or (x.shape if getattr(x, "ndim", None) == 1 else None)
    found = trace_model(problem.call, x, problem.layout, problem.precision, 0, whole)
    arrays = found.x if shape is None else found.without_gaps(shape)[0]
    return replace(problem.curve, function=found.function, data=arrays)


def check_same_trace(source: RememberedFit) -> None:
    """New points need a new trace, which would see any global that has changed since the fit."""
    then = source.problem.curve
    if then.is_untraced:
        return
    now = _model_at(source, source.x, data_shape(source.problem))
    same_program = now.function.computation is then.function.computation
    pairs = zip(now.function.constants, then.function.constants, strict=False)
    if same_program and all(np.array_equal(a, b) for a, b in pairs):
        return
    old, new = (np.asarray(_propagate(source, objective).value) for objective in (then, now))
    # A batch has traced a NumPy model by proxies, which round in another way.
    size = np.abs(old[np.isfinite(old)]).max(initial=0)
    allowed = epsilon(old.real) ** 0.5 * size if now.is_untraced else 0
    if old.shape != new.shape or not np.allclose(old, new, 0, allowed, equal_nan=True):
        raise ValueError(f"{_CHANGED_MODEL} Fit again, or leave x out to use the fit's own points.")


def confidence_band(source: RememberedFit, x: PyTree, level: ArrayLike) -> Interval:
    levels, (mean, error) = checked_levels(level), jax.device_get(curve(source, x))
    return _around(source, mean, error, levels)


def prediction_band(source: RememberedFit, x: PyTree, level: ArrayLike, sigma: object) -> Interval:
    levels, (mean, error) = checked_levels(level), jax.device_get(curve(source, x))
    scatter = Scatter.of(source)
    if scatter.is_counts:
        if sigma is not None:
            raise ValueError("noise='poisson' takes its errors from the counts. Leave sigma out.")
        return source.problem.precision.deliver(_for_counts(mean, error, levels))
    noise = scatter.level() * _new_sigma(scatter, x, sigma, mean.shape)
    if np.iscomplexobj(mean):
        return _around(source, mean, _join(np.hypot(_split(error), noise[..., None])), levels)
    return _around(source, mean, np.hypot(error, noise), levels)


def _new_sigma(scatter: Scatter, x: PyTree, sigma: object, shape: tuple[int, ...]) -> np.ndarray:
    if sigma is not None:
        given = np.asarray(read_sigma(scatter.source.problem.units["y"], sigma))
        if not broadcasts(given.shape, shape) or not (given >= 0).all():
            raise ValueError(f"sigma must be positive, and a scalar or of the shape {shape} of y.")
        return given
    if (scatter.sigma == scatter.sigma[0]).all():
        return np.asarray(scatter.sigma[0])
    if x is not None:
        raise ValueError(
            "The fit has a sigma for each point, which says nothing of new points. Give sigma, "
            "their noise, on the scale of the fit's."
        )
    return scatter.sigma.reshape(shape)


def _around(
    source: RememberedFit, mean: np.ndarray, error: np.ndarray, levels: np.ndarray
) -> Interval:
    is_complex = np.iscomplexobj(mean)
    if is_complex:
        mean, error = _split(mean), _split(error)
    with np.errstate(invalid="ignore"):
        reach = np.multiply.outer(critical_values(levels, source.dof), error)
        reach = np.where(error == 0, 0, reach)
        ends = [np.asarray(end, mean.dtype) for end in (mean - reach, mean + reach)]
    return source.problem.precision.deliver(Interval(*(map(_join, ends) if is_complex else ends)))


def _split(values: np.ndarray) -> np.ndarray:
    return np.stack([values.real, values.imag], -1)


def _join(parts: np.ndarray) -> np.ndarray:
    return np.asarray(as_complex(parts))[..., 0]


def _for_counts(mean: np.ndarray, error: np.ndarray, levels: np.ndarray) -> Interval:
    from scipy.stats import nbinom

    tails = ((1 - levels) / 2).reshape(levels.shape + (1,) * mean.ndim)
    with np.errstate(all="ignore"):
        excess = np.maximum(np.float64(error) ** 2 / mean, _LEAST_EXCESS)
        lower, upper = (nbinom.ppf(q, mean / excess, 1 / (1 + excess)) for q in (tails, 1 - tails))
    unknown, empty = np.isinf(error), (mean == 0) & np.isfinite(error)
    lower = np.where(unknown | empty, 0, lower)
    upper = np.where(unknown, np.inf, np.where(empty, 0, upper))
    return Interval(lower.astype(mean.dtype), upper.astype(mean.dtype))
