"""Gaussian priors, as further data: the mean is a measurement of the parameter, with a deviation.

So each adds the row (p − mean)/deviation and a degree of freedom. The rows stand behind those of
the data, and are free of their noise model and their loss.

In a global fit each of the n sets has these rows. A prior that they all share gets √n times its
deviation in each, so that the n rows cost as much as one, and only the first is counted.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from operator import attrgetter
from typing import Any

import jax
import numpy as np

from jaxlm.fitting.stacking import stacked
from jaxlm.fitting.ties import Ties
from jaxlm.inputs import units
from jaxlm.inputs.arrays import Shape, as_array, broadcasts, is_concrete
from jaxlm.inputs.bounds import is_pair
from jaxlm.inputs.data import read_sigma, spoils_every_fit
from jaxlm.inputs.fit import FitProblem, Prior
from jaxlm.inputs.functions import objective_of, returned_array
from jaxlm.inputs.layout import as_batch
from jaxlm.inputs.untraced import traced_or_plain, untraced
from jaxlm.manifolds.elements import is_element
from jaxlm.numerics import Array, as_real, namespace, where
from jaxlm.problems.batched import Batch, assemble, zipped
from jaxlm.problems.noise import Data, Gaussian
from jaxlm.problems.stacked import Stacked
from jaxlm.pytrees import pytree

# For some names, a mean and a deviation.
Priors = Mapping[str, Sequence[Any]]


def checked_pairs(priors: Priors | None) -> Priors:
    if not isinstance(priors, Mapping | None):
        raise TypeError(
            f"priors is a {type(priors).__name__}. Use a dict from names to (mean, deviation)."
        )
    for name, pair in (priors or {}).items():
        if not is_pair(pair) or any(entry is None for entry in pair):
            raise ValueError(f"priors[{name!r}] must be a pair (mean, deviation).")
    return priors or {}


def read_priors(priors: Priors | None, p0: object) -> dict[str, tuple[Array, Array]]:
    """Each mean and deviation as an array, in the unit of the parameter's start."""
    starts, found = p0 if isinstance(p0, Mapping) else {}, {}
    for key, (mean, deviation) in checked_pairs(priors).items():
        name = f"priors[{key!r}]"
        unit = units.unit_of(starts.get(key))
        unit = units.unit_of(mean) if unit is None else unit
        mean = as_array(units.without_unit(mean, name, unit), name)
        found[key] = mean, read_sigma(unit, deviation, name)
    return found


def with_priors(
    sets: Sequence[FitProblem], priors: Mapping[str, tuple[Array, Array]], ties: Ties
) -> FitProblem:
    """One problem of the data `sets` and the priors. These see the parameters as `ties` do."""
    if not priors:
        return stacked(sets, None)
    layout, precision, batch = sets[0].layout, sets[0].precision, sets[0].batch_axes
    # What the call of `values` finds out about each name.
    like: dict[str, Array] = {}
    follows: dict[str, frozenset[str]] = {}

    def values(parts: list[Array], _: object) -> Array:
        params, pieces = layout.build(parts), []
        named = params if layout.labels is None else dict(zip(layout.labels, params, strict=True))
        for name in priors:
            every = ties.view(named)
            if name not in every:
                raise ValueError(
                    f"priors names {name!r}, which is no parameter. Use {every.names}."
                )
            if is_element(every[name]) or jax.tree.structure(every[name]).node_data():
                raise ValueError(f"priors names {name!r}, which is no array. Leave it out.")
            value = returned_array(every[name], f"tied[{name!r}]")
            like[name], follows[name] = np.zeros(value.shape, value.dtype), every.sources(name)
            pieces.append(as_real(value.ravel()))
        return namespace(pieces).concatenate(pieces)

    # Beside a model that is differenced, there is nothing to gain by compiling.
    read = untraced if any(s.task.objective.is_differenced for s in sets) else traced_or_plain
    function = read(values, "priors", (layout.examples(precision), ()), (layout.parts, ()))
    rows = [_rows(f"priors[{k!r}]", *pair, like[k], batch or ()) for k, pair in priors.items()]
    means, deviations = (
        precision.cast(_joined(side, batch or ())) for side in zip(*rows, strict=True)
    )
    observations = _observed(means, deviations, batch)
    objective = Batch(objective_of(function, means.shape[-1], layout.size))
    ends = list(accumulate(mean.shape[-1] for mean, _ in rows))
    found = tuple(
        Prior(name, slice(end - mean.shape[-1], end), follows[name], is_per_fit=mean.ndim > 1)
        for name, end, (mean, _) in zip(priors, ends, rows, strict=True)
    )
    return replace(stacked(sets, objective.replace(observations=observations)), priors=found)


def _observed(means: Array, deviations: Array, batch: Shape | None) -> Batch[Gaussian]:
    """A prior whose deviation is infinite is a missing row."""
    xp = namespace(means, deviations)
    means, deviations = xp.broadcast_arrays(means, deviations)
    y = where(deviations == np.inf, np.nan, means)
    sides = as_batch(y, 1, batch), as_batch(deviations, 1, batch)
    return assemble(Gaussian, y=sides[0], broken=None, points=None, sigma=sides[1])


@pytree
class _CountedOnce(Stacked, Data):
    """A global fit counts each set's rows by its `y`. Here that is NaN for a row not to count."""


def shared_among_sets(problem: FitProblem, shared: Collection[str]) -> FitProblem:
    """For a global fit: a prior that follows `shared` names alone counts once."""
    rows, count = problem.priors_of(problem.task), problem.tasks.size
    if rows is None:
        return problem
    assert rows.sigma is not None
    is_shared = np.zeros(rows.y.shape[-1], bool)
    for name, place, follows, is_per_fit in problem.priors:
        is_shared[place] = name in shared or follows <= set(shared)
        if is_per_fit and is_shared[place].any():
            raise ValueError(f"priors[{name!r}] is for each set, but {name!r} is shared. Give one.")
    is_first = (np.arange(count) == 0)[:, None]
    # A loss estimates the noise from sums over the rows, which must not repeat.
    share = np.where(is_shared, 1 / count if problem.task.objective.loss is None else is_first, 1)
    with np.errstate(divide="ignore"):
        widening = (share**-0.5).astype(rows.sigma.dtype)
    xp = namespace(rows, problem.data)
    sides = xp.broadcast_arrays(rows.y, rows.sigma, widening)
    priors = _observed(sides[0], sides[1] * sides[2], (count,))
    is_counted = xp.atleast_2d(priors.stacked.known) & (is_first | ~is_shared[None])
    known = problem.data.known.repeat(2 if problem.is_complex else 1, 1)
    marks = xp.where(xp.concatenate([known, is_counted], 1), np.float32(0), np.float32(np.nan))
    data = problem.alone().tasks.rearranged(attrgetter("objective.observations"))
    observations = assemble(
        _CountedOnce, y=Batch.per_fit(marks), broken=None, points=None, parts=zipped(data, priors)
    )
    objectives = problem.tasks.rearranged(attrgetter("objective"))
    tasks = problem.tasks.replace(objective=objectives.replace(observations=observations))
    return replace(problem, tasks=tasks)


def _rows(
    name: str, mean: Array, deviation: Array, like: Array, batch: Shape
) -> tuple[Array, Array]:
    """The mean and the deviation of each real entry, with the `batch` axes if they need them."""
    if deviation.dtype.kind == "c" or (mean.dtype.kind == "c" and like.dtype.kind != "c"):
        raise TypeError(f"{name} is complex. Only the mean of a complex parameter can be.")
    for given in (mean, deviation):
        if not broadcasts(given.shape, batch + like.shape):
            per_fit = f", or {batch + like.shape} to give it for each fit" if batch else ""
            raise ValueError(
                f"{name} has shape {given.shape}. Use a scalar, or shape {like.shape}{per_fit}."
            )
    xp = namespace(mean, deviation)
    leading = batch if max(mean.ndim, deviation.ndim) > like.ndim else ()
    mean, deviation = (
        xp.broadcast_to(a, leading + like.shape).reshape(*leading, like.size)
        for a in (mean, deviation)
    )
    is_usable = (deviation > 0) & (xp.isfinite(mean) | (deviation == np.inf))
    if is_concrete(is_usable) and spoils_every_fit(~np.asarray(is_usable).all(-1)):
        raise ValueError(
            f"{name} needs a finite mean and a positive deviation. To hold a parameter, use fixed."
        )
    # A NaN mean would pass for a missing row. A NaN deviation gives the fit a status.
    mean, deviation = where(is_usable, mean, 0.0), where(is_usable, deviation, np.nan)
    if like.dtype.kind == "c":
        return as_real(mean + 0j), deviation.repeat(2, -1)
    return mean, deviation


def _joined(pieces: Sequence[Array], batch: Shape) -> Array:
    xp, leading = namespace(pieces), batch if any(piece.ndim > 1 for piece in pieces) else ()
    return xp.concatenate([xp.broadcast_to(a, (*leading, a.shape[-1])) for a in pieces], -1)
