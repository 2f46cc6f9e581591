"""Several objectives of the same parameters as one, whose function returns a list of their values.

It is traced if all of them are. Otherwise the host calls each in its own way, and takes differences
of the whole, unless one of them has slopes of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxlm.codegen.cache import for_host
from jaxlm.core.bounds import Box
from jaxlm.inputs.fit import FitProblem, Member
from jaxlm.inputs.functions import count_rows, objective_of
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, as_complex, epsilon, namespace, on_host
from jaxlm.problems.batched import Batch, assemble, zipped
from jaxlm.problems.objective import Objective, Observations
from jaxlm.problems.on_host import HostObjective, OwnJacobian
from jaxlm.problems.orthogonal import narrowed
from jaxlm.problems.stacked import Stacked, StackedLoss, real_rows
from jaxlm.pytrees import PyTree, map_leaves
from jaxlm.tracing.proxy import unwrapped
from jaxlm.tracing.traced import Computation, Traced, Untraced, trace

_compiled_call = for_host(Traced.__call__)


def stacked(sets: Sequence[FitProblem], priors: Batch[Objective] | None) -> FitProblem:
    """The first problem, with the rows of all the `sets` and then those of the priors."""
    first = sets[0]
    objectives = [problem.tasks.rearranged(lambda task: task.objective) for problem in sets]
    objectives += [] if priors is None else [priors]
    data = zipped(*(each.rearranged(lambda one: one.data) for each in objectives))
    observed = zipped(*(each.rearranged(lambda one: one.observations) for each in objectives))
    bare = [_without_data(each.stacked) for each in objectives]
    sizes = list(map(real_rows, observed.stacked))
    if any(objective.is_untraced for objective in bare):
        function: Traced = _on_host(bare, first.precision.dtype)
    else:
        types = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), data.one_fit())
        call = partial(_values, bare, first.precision.dtype)
        function = trace(call, first.layout.examples(first.precision), types)
    whole = Batch(objective_of(function, sum(sizes), first.layout.size)).replace(
        data=data,
        observations=assemble(Stacked, observed),
        loss=StackedLoss.of([objective.loss for objective in bare], sizes),
    )
    tasks = first.tasks.replace(objective=whole, rows=sum(sizes))
    return replace(first, tasks=tasks, members=tuple(map(Member.of, sets, bare)))


def _without_data(objective: Objective) -> Objective:
    """It holds copies of what its function closed over, which the user may change later."""
    bare = replace(objective, data=(), observations=Observations())
    return map_leaves(lambda a: a.copy() if isinstance(a, np.ndarray) else a, bare)


def _values(
    objectives: Sequence[Objective], dtype: np.dtype, parts: PyTree, data: Sequence[PyTree]
) -> list[Array]:
    pairs = zip(objectives, data, strict=True)
    return [_value(objective.function, dtype, parts, own) for objective, own in pairs]


def _value(function: Traced, dtype: np.dtype, parts: PyTree, data: PyTree) -> Array:
    """The arguments may be NumPy's arrays in float64, proxies or tracers."""
    if isinstance(function, Untraced):
        # It may change the parameters in place, which the next one must not see.
        value: Array = function.call(map_leaves(lambda a: a.copy(), parts), data)
        return value
    parts, data = map_leaves(
        lambda a: narrowed(dtype, a) if on_host(a) else a, unwrapped((parts, data))
    )
    is_at_hand = namespace(parts, data) is np
    value = (
        np.asarray(_compiled_call(function, parts, data)) if is_at_hand else function(parts, data)
    )
    return value


def _on_host(objectives: Sequence[Objective], dtype: np.dtype) -> Untraced:
    functions = [objective.function for objective in objectives]
    plain = [function for function in functions if isinstance(function, Untraced)]
    results = [function.computation.result for function in functions]
    has_slopes = any(function.with_slopes for function in plain)
    rounding = epsilon(np.zeros((), dtype))
    return replace(
        plain[0],
        computation=Computation(plain[0].computation.program, results),
        call=partial(_values, objectives, dtype),
        epsilon=max(getattr(function, "epsilon", rounding) for function in functions),
        with_slopes=partial(_with_slopes, objectives, dtype) if has_slopes else None,
        is_exact=not any(objective.is_differenced for objective in objectives),
    )


def _with_slopes(
    objectives: Sequence[Objective], dtype: np.dtype, parts: PyTree, data: Sequence[PyTree]
) -> tuple[list[Array], OwnJacobian]:
    def of_one(objective: Objective, own: PyTree) -> tuple[Array, Callable[..., Array]]:
        function = objective.function
        if isinstance(function, Untraced) and function.with_slopes is not None:
            return function.with_slopes(parts, own)
        model = replace(objective, data=map_leaves(partial(narrowed, dtype), own), loss=None)
        return _value(function, dtype, parts, own), partial(_jacobian, model)

    values, jacobians = zip(*map(of_one, objectives, data), strict=True)
    return list(values), lambda x, box: np.concatenate([own(x, box) for own in jacobians])


def _jacobian(model: Objective, x: Point, box: Box) -> Array:
    """Of the model's values, complex if they are."""
    jacobian = HostObjective.of(model, x, box).linearize(x)[1]
    return as_complex(jacobian.T).T if count_rows(model.function, "model").is_complex else jacobian
