"""The pattern of a function's Jacobian, found from its jaxpr.

Each element of each variable gets the set of the step's coordinates that its derivative may depend
on. A rule for each primitive takes these sets from its operands to its results. A set may be too
large but never too small, so the pattern holds at every point.

This package imports `scipy.sparse`, so import it only where it is needed.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
from jax.extend import core, source_info_util
from scipy.sparse import csr_array

from jaxlm.codegen.internals import trace_afresh
from jaxlm.numerics import Array
from jaxlm.pytrees import PyTree
from jaxlm.tracing.settings import solver_settings
from jaxlm.tracing.sparsity import arrays, calls, loops, products
from jaxlm.tracing.sparsity.analysis import Analysis, HiddenStateError, Variable
from jaxlm.tracing.sparsity.known import given
from jaxlm.tracing.sparsity.sets import ColumnSets

_RULES = arrays.RULES | products.RULES | calls.RULES | loops.RULES
_OWN_FOLDER = f"{Path(__file__).parents[2]}{os.sep}"


class Found(NamedTuple):
    pattern: csr_array | None  # boolean, with sorted indices; None if it has too many entries
    cause: str | None  # if there is no pattern, the operation that made it dense
    read: tuple[int, ...]  # the leaves of `data` on whose values the pattern depends


def find_pattern(
    function: Callable[[Array, PyTree, PyTree], Array],
    step: jax.ShapeDtypeStruct,
    point: PyTree,
    data: PyTree,
    max_entries: int,
) -> Found:
    """Where the Jacobian of the vector `function(step, point, data)` in `step` may be nonzero.

    The pattern holds for every step and point. It may depend on the values of constants, and on
    those of the leaves of `data` that are not tracers.
    """
    sets = ColumnSets(step.size, max_entries)
    analysis = Analysis(_RULES, sets, read=set())
    with solver_settings():
        closed, _ = trace_afresh(function, step, point, data)
        leaves, types = jax.tree.leaves(data), closed.in_avals
        first = len(types) - len(leaves)
        arguments = [Variable(types[0], sets.singletons()), *map(Variable, types[1:first])]
        for i, (leaf, aval) in enumerate(zip(leaves, types[first:], strict=True)):
            arguments.append(Variable(aval, known=given(leaf, aval, frozenset({i}))))
        try:
            (result,) = analysis.call(closed, arguments)
        except HiddenStateError as error:
            return Found(None, _described(error.equation), ())
    read = tuple(i for i in range(len(leaves)) if i in analysis.read)
    pattern = result.pattern_or_empty()
    if sets.entries(pattern) > max_entries:
        return Found(None, _described(sets.cause(pattern)), read)
    return Found(sets.matrix(pattern), None, read)


def _described(equation: core.JaxprEqn | None) -> str:
    if equation is None:
        return "the number of residuals"
    name, place = equation.primitive.name, source_info_util.summarize(equation.source_info)
    return f"{name} at {place}" if place and not place.startswith(_OWN_FOLDER) else name
