"""The fitted curve with its error, and the pointwise bands around it.

A confidence band is μ ± t·δμ. A prediction band adds the noise of a new datum under the root. For
counts it is that of the negative binomial distribution with mean μ and variance μ + δμ².
"""

from dataclasses import replace

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxlm.inputs.arrays import as_array, broadcasts
from jaxlm.inputs.data import read_predictors, read_sigma
from jaxlm.inputs.model import trace_model
from jaxlm.numerics import as_complex
from jaxlm.problems.batched import Batch
from jaxlm.problems.objective import Objective
from jaxlm.pytrees import PyTree
from jaxlm.uncertainty.derived import Estimate, Interval, checked_levels, critical_values, propagate
from jaxlm.uncertainty.source import CHANGED_MODEL, RememberedFit, Scatter

# Below this share of the Poisson variance, the error of the mean moves no quantile.
_LEAST_EXCESS = 1e-8


def curve(source: RememberedFit, x: PyTree) -> Estimate:
    """The model and its standard error at `x`, or by default at the fit's own points."""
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
        _check_unchanged(source)
        x = as_array(x, "x") if isinstance(x, int | float) else x
    found = trace_model(problem.call, x, problem.layout, problem.precision, 0, shape or _points(x))
    arrays = found.x if shape is None else found.without_gaps(shape)[0]
    return replace(problem.curve, function=found.function, data=arrays)


def _points(x: PyTree) -> tuple[int, ...] | None:
    """The shape to which a model that returns a constant is broadcast."""
    return x.shape if getattr(x, "ndim", None) == 1 else None


def _check_unchanged(source: RememberedFit) -> None:
    """New points need a new trace, which would see any global that has changed since the fit."""
    then = source.problem.curve
    if then.is_untraced:
        return
    now = _model_at(source, source.x, then.function.computation.result.shape)
    same_program = now.function.computation is then.function.computation
    pairs = zip(now.function.constants, then.function.constants, strict=False)
    if same_program and all(np.array_equal(a, b) for a, b in pairs):
        return
    old, new = (np.asarray(_propagate(source, objective).value) for objective in (then, now))
    if old.shape != new.shape or not np.array_equal(old, new, equal_nan=True):
        raise ValueError(f"{CHANGED_MODEL} Fit again, or leave x out to use the fit's own points.")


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
