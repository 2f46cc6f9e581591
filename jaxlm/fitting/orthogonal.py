"""`sigma_x` as a change to a fit: its residuals become the distances of `problems.orthogonal`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxlm.codegen.internals import is_eager
from jaxlm.core.bounds import Box
from jaxlm.inputs.arrays import Precision, Shape, broadcasts, is_concrete, is_number_list
from jaxlm.inputs.data import Units, read_sigma, tables_as_dicts
from jaxlm.inputs.fit import FitProblem, as_flat_batch
from jaxlm.inputs.layout import as_batch
from jaxlm.inputs.model import TracedModel
from jaxlm.inputs.untraced import row_of_fit, untraced, values_on_host
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, epsilon, namespace
from jaxlm.problems.batched import Batch, assemble, listed
from jaxlm.problems.noise import Gaussian
from jaxlm.problems.objective import Objective, Observations
from jaxlm.problems.orthogonal import Points, distances_in_trace, distances_on_host
from jaxlm.problems.task import Outcome
from jaxlm.pytrees import PyTree
from jaxlm.tracing.proxy import unwrapped
from jaxlm.tracing.traced import Traced, Untraced, trace
from jaxlm.uncertainty.derived import values_at

_Jacobian = Callable[[Point, Box], Array]
_WithSlopes = Callable[[list[Array], Points], tuple[Array, _Jacobian]]


def with_errors_in_x(problem: FitProblem, found: TracedModel, sigma_x: PyTree) -> FitProblem:
    if sigma_x is None:
        return problem
    objectives = problem.tasks.rearranged(lambda task: task.objective)
    objective, layout, precision = objectives.stacked, problem.layout, problem.precision
    function, batch = objective.function, problem.batch_axes
    data = objective.observations
    if not isinstance(data, Gaussian) or data.y.dtype.kind != "f":
        raise ValueError(
            "sigma_x needs real data with independent Gaussian noise. Give sigma as a deviation "
            "for each point, and leave noise out."
        )
    deviations = listed(_deviations(sigma_x, found, problem.units, precision, batch))
    points = assemble(_points_of, objectives, deviations)
    _check_deviations(points)
    types = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), points.one_fit())
    first = points.select(partial(row_of_fit, batch_ndim=1))
    examples, samples = (layout.examples(precision), types), (layout.parts, first)
    _check_pointwise(function, examples[0], layout.parts, first)

    model = replace(objective, observations=Observations(), loss=None)

    def with_slopes(parts: list[Array], points: Points) -> tuple[Array, _Jacobian]:
        prediction, _, jacobian = distances_on_host(model, parts, points)
        return prediction, jacobian

    def distances(parts: list[Array], points: Points) -> tuple[Array, Sequence[Array | None]]:
        if namespace(unwrapped(parts)) is np:
            return distances_on_host(model, parts, points)[:2]
        return distances_in_trace(function, parts, points)[:2]

    def as_traced(call: Callable[..., object], with_slopes: _WithSlopes | None = None) -> Traced:
        is_exact = not isinstance(function, Untraced)
        if is_exact and (batch is not None or not is_eager()):
            return trace(call, *examples)
        # One eager fit compiles no more than the model and its slopes.
        on_host = untraced(call, "model", examples, samples)
        return replace(on_host, with_slopes=with_slopes, is_exact=is_exact)

    prediction = as_traced(lambda *given: distances(*given)[0].reshape(found.shape), with_slopes)
    shifts = as_traced(lambda *given: distances(*given)[1])
    tasks = problem.tasks.replace(objective=objectives.replace(function=prediction, data=points))
    return replace(problem, tasks=tasks, curve_function=function, shifts=partial(_shifts, shifts))


def _shifts(function: Traced, points: Batch[Points], outcome: Outcome) -> list[Array]:
    """`function` gives the shifts of x from the parameters and the points of one fit."""
    batch = outcome.status.shape
    found = values_at(assemble(Objective, function, points), as_flat_batch(outcome.x, batch))
    pairs = zip(found, points.one_fit().x, strict=True)
    return [namespace(outcome.cost).asarray(a).reshape(batch + x.shape) for a, x in pairs]


def _points_of(objective: Objective, sigma_x: list[Array | None]) -> Points:
    data = objective.observations
    assert isinstance(data, Gaussian)
    return Points(objective.data, sigma_x, data.y, data.sigma)


def _deviations(
    sigma_x: PyTree, found: TracedModel, x_units: Units, precision: Precision, batch: Shape | None
) -> list[Batch[Array] | None]:
    """The deviation of each array of x, if any. `sigma_x` is a prefix or a part of x's tree."""
    tree = found.x_of(list(range(len(found.x))))
    paths = {i: path for path, i in jax.tree.leaves_with_path(tree) if type(i) is int}
    deviations: list[Batch[Array] | None] = []
    for i, x in enumerate(found.x):
        given, name = tables_as_dicts(sigma_x), f"x{jax.tree_util.keystr(paths[i])}"
        for step in paths[i]:
            if isinstance(given, Mapping):
                given = given.get(getattr(step, "key", None))
            elif isinstance(given, list | tuple) and (
                len(given) == len(found.x) or not is_number_list(given)
            ):
                given = given[step.idx]
        own = x.shape[found.batch_ndim :]
        spare = len(own) - len(found.shape)
        is_movable = x.dtype.kind == "f" and spare >= 0 and own[spare:] == found.shape
        if given is None or not found.is_read[i] or (not is_movable and len(found.x) > 1):
            deviations.append(None)
            continue
        if not is_movable:
            raise ValueError(
                f"sigma_x needs x to have a value for each point, but its shape {own} does not "
                f"end in {found.shape}. Put several predictors along the first axis."
            )
        sigma = precision.cast(read_sigma(x_units.get(name), given, "sigma_x"))
        whole = (batch or ()) + own
        # As for sigma, a shape that fits the points is read as theirs.
        if not broadcasts(sigma.shape, whole) and sigma.shape in (batch, own[:spare]):
            missing = len(own if sigma.shape == batch else found.shape)
            sigma = sigma.reshape(sigma.shape + (1,) * missing)
        if not broadcasts(sigma.shape, whole):
            raise ValueError(f"sigma_x has shape {sigma.shape}. Give a scalar, or the shape {own}.")
        deviations.append(as_batch(sigma, len(own), batch))
    if all(sigma is None for sigma in deviations):
        raise ValueError(
            "sigma_x matches no array of x with a value for each point. Give it like x."
        )
    return deviations


def _check_deviations(points: Batch[Points]) -> None:
    """In a batch, a fit with a bad deviation of its own gets a status."""
    y, shared = points.stacked.y, points.select(lambda _: None)
    for sigma in shared.sigma_x:
        if sigma is None or not is_concrete(sigma, y):
            continue
        sigma = np.asarray(sigma)
        is_wrong, count = ~((sigma >= 0) & (sigma < np.inf)), y.shape[-1]
        if is_wrong.any() and is_wrong.size % count == 0:
            is_wrong = is_wrong.reshape(-1, count).any(0) & ~np.isnan(y)
        if is_wrong.any():
            raise ValueError(
                "sigma_x must be finite, and zero or more. To drop a point, make its y NaN."
            )


def _check_pointwise(
    function: Traced, types: list[object], parts: list[Array], points: Points
) -> None:
    """Moving some points must leave the values at the others as they are."""
    count = points.y.shape[-1]
    is_moved = np.random.default_rng(0).random(count) < 0.5
    parts = jax.tree.map(lambda a, like: (a + 0.01 * (a == 0)).astype(like.dtype), parts, types)

    def moved(x: Array, sigma: Array | None) -> Array:
        if sigma is None or not is_concrete(x):
            return x
        rows = np.asarray(x).reshape(-1, count)
        nudged: Array = rows + is_moved * np.ptp(rows, axis=1, keepdims=True) / 1000
        return nudged.astype(x.dtype).reshape(x.shape)

    before = values_on_host(function, parts, points.x)
    after = values_on_host(function, parts, list(map(moved, points.x, points.sigma_x)))
    if before is None or after is None:
        return
    changes = np.nan_to_num(np.abs(np.ravel(after) - np.ravel(before)))
    rounding = 8 * epsilon(before) * np.nanmax(abs(before))
    if changes[~is_moved].max(initial=0) > 1e-3 * changes.max() + rounding:
        raise ValueError(
            "sigma_x needs a model whose value at a point depends on that point's x alone. Compute "
            "such things as the mean of x outside the model."
        )
