"""A sum of many like terms, such as a spectrum, evaluated on the host a term at a time.

Terms are alike if they are the same program on other inputs. Thirty peaks then compile as one does,
and each is differentiated in its own few parameters alone.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxlm.manifolds.point import Point, Slot
from jaxlm.numerics import Array, HostArray
from jaxlm.problems.objective import Objective
from jaxlm.tracing.program import Program, pruned, rearranged, renumbered
from jaxlm.tracing.traced import Computation, Traced, interned

# The rows of the values, of their rounding error, and of the columns of J.
Table = Callable[[Point], Array]

# With fewer like terms, the calls cost more than they save.
_FEWEST_LIKE_TERMS = 4
# With more terms, the calls cost more than one of the whole.
_MOST_TERMS = 200
# Terms repeat the work that they share. Together they may hold this multiple of the instructions.
_MOST_REPEATED = 1.5


class _Term(NamedTuple):
    sign: int
    computation: Computation  # of its constants, its parameters and its data
    constants: list[int]  # their places among those of the whole
    parameters: list[HostArray]  # the coordinates in each
    data: list[int]  # their places among the leaves of the whole's


# The terms of each computation that is alive, by the kinds of its inputs. Most have none.
_TERMS: WeakKeyDictionary[Computation, dict[Hashable, list[_Term]]] = WeakKeyDictionary()


def table_by_terms(
    objective: Objective, like: Point, table_of: Callable[[Objective, Point], Table]
) -> Table:
    """`table_of(objective, like)`, put together from the tables of its terms where that pays."""
    function, is_real = objective.function, all(slot.kind == "real" for slot in like.slots)
    if not is_real or objective.jacobian is not None or objective.by_rows:
        return table_of(objective, like)
    known, inputs = (
        _TERMS.setdefault(function.computation, {}),
        (len(function.constants), like.slots),
    )
    if inputs not in known:
        known[inputs] = _terms_of(function, like)
    if not (terms := known[inputs]):
        return table_of(objective, like)
    data, pieces = jax.tree.leaves(objective.data), []
    for term in terms:
        own = Traced(tuple(function.constants[i] for i in term.constants), term.computation)
        places = np.concatenate(term.parameters, None)
        slots = tuple(Slot("real", indices.shape) for indices in term.parameters)
        point = Point(like.coordinates[places], (), slots)
        part = replace(objective, function=own, data=[data[i] for i in term.data])
        pieces.append((term.sign, places, point, table_of(part, point)))
    (result,) = jax.tree.leaves(function.computation.result)

    def table(x: Point) -> Array:
        # The calls are all begun first, since they run while Python goes on.
        found = [at(point.at(x.coordinates[places])) for _, places, point, at in pieces]
        whole = np.zeros((2 + x.size, result.size), found[0].dtype)
        for (sign, places, _, _), rows in zip(pieces, map(np.asarray, found), strict=True):
            whole[1] = np.hypot(whole[1], rows[1])
            for row, values in zip([0, *places + 2], [rows[0], *rows[2:]], strict=True):
                whole[row] += values if sign > 0 else -values
        return whole

    return table


def _terms_of(function: Traced, like: Point) -> list[_Term]:
    whole, count = function.computation, len(function.constants)
    results = jax.tree.leaves(whole.result)
    if len(results) != 1 or results[0].dtype.kind != "f" or not whole.is_closed:
        return []
    constants, rest = whole.program.inputs[:count], whole.program.inputs[count:]
    parts, data = like.at(np.arange(like.size)).parts(), rest[len(like.slots) :]
    program, parameters = _from_entries(whole.program, dict(zip(rest, parts, strict=False)))
    summands = _summands(program)
    if not _FEWEST_LIKE_TERMS <= len(summands) <= _MOST_TERMS:
        return []
    cones = [pruned(program, [register]) for _, register, _ in summands]
    if sum(len(cone.instructions) for cone in cones) > _MOST_REPEATED * len(program.instructions):
        return []
    terms = []
    for (sign, _, shape), cone in zip(summands, cones, strict=True):
        own, read = renumbered(cone)
        kinds = [[i for i in read if i in kind] for kind in (constants, parameters, data)]
        if not kinds[1] or shape not in ((), results[0].shape):
            return []
        own = replace(own, inputs=tuple(own.inputs[read.index(i)] for kind in kinds for i in kind))
        term = _Term(
            sign=sign,
            computation=interned(own, jax.ShapeDtypeStruct(shape, results[0].dtype)),
            constants=list(map(constants.index, kinds[0])),
            parameters=[parameters[i] for i in kinds[1]],
            data=list(map(data.index, kinds[2])),
        )
        terms.append(term)
    # Each distinct term is a compilation of its own.
    repeats = len(terms) - len({term.computation for term in terms})
    return terms if repeats >= max(_FEWEST_LIKE_TERMS - 1, len(terms) / 3) else []


def _from_entries(
    program: Program, parameters: dict[int, HostArray]
) -> tuple[Program, dict[int, HostArray]]:
    """Make inputs of the entries that it picks from the parameters, and give their coordinates."""
    known, kept = dict(parameters), []
    for step in program.instructions:
        name = step.equation.primitive.name
        if name not in ("slice", "squeeze", "unstack") or step.inputs[0] not in known:
            kept.append(step)
        elif name == "unstack":
            rows = np.moveaxis(known[step.inputs[0]], step.equation.params["axis"], 0)
            known.update(zip(step.outputs, map(np.asarray, rows), strict=True))
        else:
            (known[step.outputs[0]],) = rearranged(step.equation, [known[step.inputs[0]]])
    inputs = tuple(dict.fromkeys([*program.inputs, *known]))
    return replace(program, inputs=inputs, instructions=tuple(kept)), known


def _summands(program: Program) -> list[tuple[int, int, tuple[int, ...]]]:
    """The sign, register and shape of each term of the result. It stops beyond `_MOST_TERMS`."""
    sums = {
        step.outputs[0]: step
        for step in program.instructions
        if step.equation.primitive.name in ("add", "sub")
    }
    found: list[tuple[int, int, tuple[int, ...]]] = []
    waiting: list[tuple[int, int, tuple[int, ...]]] = [(1, program.outputs[0], ())]
    while waiting and len(found) <= _MOST_TERMS:
        sign, register, shape = waiting.pop()
        if register not in sums:
            found.append((sign, register, shape))
            continue
        equation, inputs, _ = sums[register]
        signs = sign, sign if equation.primitive.name == "add" else -sign
        waiting += zip(signs, inputs, (atom.aval.shape for atom in equation.invars), strict=True)
    return found
