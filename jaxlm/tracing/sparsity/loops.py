"""The patterns of loops, at a cost in Python that does not grow with the number of turns.

The body is analysed once, with columns that stand for its own inputs. That gives the recurrence

    (carry[t + 1], y[t]) = A carry[t] + forcing[t]

in boolean matrices, where the forcing comes from the constants and from x[t]. If A or the forcing
depend on known values that change, such as a counter used as an index, the body is analysed under
`vmap`, for all turns at once.
"""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend import core
from scipy.sparse import csr_array

from jaxlm.codegen.internals import bind, trace_afresh
from jaxlm.numerics import Array, HostArray
from jaxlm.tracing.program import Instruction, Program, flatten, pruned
from jaxlm.tracing.sparsity.analysis import (
    Analysis,
    Rule,
    Variable,
    constant,
    dense,
    has_derivative,
)
from jaxlm.tracing.sparsity.arrays import UPDATES, scattered
from jaxlm.tracing.sparsity.known import is_determined
from jaxlm.tracing.sparsity.moves import windows_of
from jaxlm.tracing.sparsity.recurrences import Recurrence, carry_patterns, product_by_turn
from jaxlm.tracing.sparsity.sets import ColumnSets, Pattern


class _Loop(NamedTuple):
    """A body that takes the constants, the carry and one x, and gives the carry and one y."""

    body: Program
    constants: list[Variable]
    carry: list[Variable]
    xs: list[Variable]
    ys: list[jax.core.ShapedArray]  # of one turn
    length: int = 1
    reverse: bool = False

    def spread(self, has: Callable[[Variable], bool], also: Collection[int] = ()) -> list[bool]:
        """For each part of the carry, whether it comes from inputs that have a property."""
        inputs, first = self.body.inputs, len(self.constants)
        arguments = zip(inputs, [*self.constants, *self.carry, *self.xs], strict=True)
        reached, count = {*also, *(i for i, argument in arguments if has(argument))}, -1
        carried = inputs[first : first + len(self.carry)]
        while count < len(reached):
            count = len(reached)
            for step in self.body.instructions:
                reached.update(step.outputs if reached.intersection(step.inputs) else ())
            reached.update(
                i for i, o in zip(carried, self.body.outputs, strict=False) if o in reached
            )
        return [i in reached for i in carried]

    def known_carry(self) -> list[bool]:
        steps = self.body.instructions
        undetermined = [i for s in steps if not is_determined(s.equation) for i in s.outputs]
        return [not flag for flag in self.spread(lambda v: v.known is None, undetermined)]

    def moving_carry(self) -> list[bool]:
        flags = zip(self.spread(lambda v: v.pattern is not None), self.carry, strict=True)
        return [flag and has_derivative(part.aval) for flag, part in flags]


def _one_of(stacked: jax.core.ShapedArray) -> jax.core.ShapedArray:
    return jax.core.ShapedArray(stacked.shape[1:], stacked.dtype)


def _stack_of(aval: jax.core.ShapedArray, length: int) -> jax.core.ShapedArray:
    return jax.core.ShapedArray((length, *aval.shape), aval.dtype)


def _joined(patterns: Sequence[Pattern], turns: int) -> Pattern:
    """Patterns with a leading axis of turns, side by side as a matrix."""
    return np.hstack([np.zeros((turns, 0), np.int32), *(p.reshape(turns, -1) for p in patterns)])


def _parted(matrix: Pattern, avals: Sequence[jax.core.ShapedArray]) -> list[Pattern]:
    ends = np.cumsum([aval.size for aval in avals], dtype=int)
    pieces = zip(np.split(matrix, ends, 1), avals, strict=False)
    return [piece.reshape(len(matrix), *aval.shape) for piece, aval in pieces]


def _histories(analysis: Analysis, loop: _Loop) -> list[Variable]:
    """The carry at the start of each turn, stacked as the xs are. It is known where it can be."""
    arguments, first = [*loop.constants, *loop.carry, *loop.xs], len(loop.constants)
    known = [i for i, argument in enumerate(arguments) if argument.known is not None]
    carried = [j for j, is_known in enumerate(loop.known_carry()) if is_known]
    steps = tuple(step for step in loop.body.instructions if not step.equation.effects)
    body = pruned(replace(loop.body, instructions=steps), [loop.body.outputs[j] for j in carried])

    def run(*values: Array) -> list[Array]:
        given = dict(zip(known, values, strict=True))

        def turn(carry: list[Array], xs: dict[int, Array]) -> tuple[list[Array], list[Array]]:
            now = given | xs | {first + j: part for j, part in zip(carried, carry, strict=True)}
            inputs = tuple(body.inputs[i] for i in now)
            return replace(body, inputs=inputs).run([*now.values()]), carry

        xs = {i: value for i, value in given.items() if i >= first + len(loop.carry)}
        start = [given[first + j] for j in carried]
        stacks = lax.scan(turn, start, xs, loop.length, loop.reverse)[1]
        return [_counted(loop, j, a, b) for j, a, b in zip(carried, start, stacks, strict=True)]

    stacks = dict(zip(carried, analysis.apply(run, [arguments[i] for i in known]), strict=True))
    unknown = [Variable(_stack_of(part.aval, loop.length)) for part in loop.carry]
    return [stacks.get(j, otherwise) for j, otherwise in enumerate(unknown)]


def _counted(loop: _Loop, part: int, start: Array, otherwise: Array) -> Array:
    """The history of a counter in closed form, which needs no compilation."""
    body, own = loop.body, loop.body.inputs[len(loop.constants) + part]
    for equation, inputs, outputs in body.instructions:
        is_sum = equation.primitive.name == "add" and outputs[0] == body.outputs[part]
        if is_sum and inputs[0] == own and inputs[1] in body.literals:
            increment = np.asarray(body.literals[inputs[1]], start.dtype)
            if start.dtype.kind == "i" and not start.ndim:
                turns = lax.iota(start.dtype, loop.length)
                return lax.add(start, increment * (lax.rev(turns, [0]) if loop.reverse else turns))
    return otherwise


def _without_branches(equation: core.JaxprEqn, values: list[Array]) -> list[Array]:
    """An interpreter that runs all branches. `vmap` would copy their operands for each turn."""
    if equation.primitive.name != "cond":
        return bind(equation, values)
    branches = map(flatten, equation.params["branches"])
    results = [branch.run([*held, *values[1:]], _without_branches) for branch, held in branches]
    return [lax.select_n(values[0], *cases) for cases in zip(*results, strict=True)]


def _all_turns(
    analysis: Analysis, loop: _Loop, body: Program, arguments: Sequence[Variable]
) -> list[Variable] | None:
    """The results of `body`, from arguments that are stacked unless they are constants.

    None if `vmap` refuses it, as it does some callbacks.
    """
    axes = [None] * len(loop.constants) + [0] * (len(loop.carry) + len(loop.xs))
    turn = partial(body.run, interpret=_without_branches)
    stacked = jax.vmap(turn, (axes,), axis_size=loop.length)
    try:
        closed, _ = trace_afresh(stacked, [argument.aval for argument in arguments])
    except (NotImplementedError, ValueError):
        return None
    return analysis.call(closed, arguments)


def _body_matrix(
    analysis: Analysis, loop: _Loop, moving: list[bool], varying: list[Variable], is_stacked: bool
) -> csr_array | None:
    """The pattern of one turn, or of each, in those inputs that have one. None if it is dense.

    `varying` is what is known of the carry and of x.
    """
    arguments = [*loop.constants, *varying]
    avals = [*(v.aval for v in (*loop.constants, *loop.carry)), *(_one_of(x.aval) for x in loop.xs)]
    flags = [v.pattern is not None for v in (*loop.constants, *loop.carry, *loop.xs)]
    flags[len(loop.constants) : len(loop.constants) + len(moving)] = moving
    places = [i for i, flag in enumerate(flags) if flag]
    sets = ColumnSets(sum(avals[i].size for i in places), analysis.sets.limit)
    columns = _parted(sets.singletons()[None], [avals[i] for i in places])
    for i, pattern in zip(places, columns, strict=True):
        arguments[i] = arguments[i].with_pattern(pattern[0, ...])
    inner = replace(analysis, sets=sets)
    run = partial(_all_turns, inner, loop) if is_stacked else inner.run
    if (results := run(loop.body, arguments)) is None:
        return None
    wanted = compress(results, [*moving, *map(has_derivative, loop.ys)])
    patterns = [result.pattern_or_empty() for result in wanted]
    if sum(sets.entries(pattern) + pattern.size for pattern in patterns) > sets.most_work:
        return None
    return sets.matrix(_joined(patterns, loop.length if is_stacked else 1))


def _matrix_with_known_values(
    analysis: Analysis, loop: _Loop, moving: list[bool]
) -> csr_array | None:
    """`_body_matrix` of one turn, or of all if it depends on known values that change."""
    turn = object()  # the source of all known values that change
    firsts = [
        part if is_known else Variable(part.aval)
        for part, is_known in zip(loop.carry, loop.known_carry(), strict=True)
    ]
    first_of = partial(lax.index_in_dim, index=-1 if loop.reverse else 0, keepdims=False)
    for x in loop.xs:
        firsts += analysis.apply(first_of, [x]) if x.known else [Variable(_one_of(x.aval))]
    marked = [
        v._replace(known=v.known and v.known._replace(sources=v.known.sources | {turn}))
        for v in firsts
    ]
    matrix = _body_matrix(analysis, loop, moving, marked, is_stacked=False)
    if turn not in analysis.read:
        return matrix
    stacks = [*_histories(analysis, loop), *loop.xs]
    if (matrix := _body_matrix(analysis, loop, moving, stacks, is_stacked=True)) is not None:
        return matrix
    unknown = [Variable(first.aval) for first in firsts]
    return _body_matrix(analysis, loop, moving, unknown, is_stacked=False)


def _patterns_of(
    analysis: Analysis, loop: _Loop, moving: list[bool], matrix: csr_array, order: HostArray | None
) -> list[Pattern | None]:
    """The patterns of the last carry and of the stacked ys, from `_body_matrix`."""
    sets, carried = analysis.sets, [part for part, m in zip(loop.carry, moving, strict=True) if m]
    ys = [aval for aval in loop.ys if has_derivative(aval)]
    fixed = _joined([v.pattern for v in loop.constants if v.pattern is not None], 1)
    start = _joined([part.pattern_or_empty() for part in carried], 1)[0]
    xs = _joined([x.pattern for x in loop.xs if x.pattern is not None], loop.length)
    size, rows = len(start), len(start) + sum(aval.size for aval in ys)
    if not rows:
        return [None] * (len(moving) + len(loop.ys))
    first, last = fixed.size, fixed.size + size
    forcing = product_by_turn(sets, matrix[:, :first], rows, fixed)
    if xs.size:
        forcing = sets.union(forcing, product_by_turn(sets, matrix[:, last:], rows, xs))
    forcing = np.broadcast_to(forcing, (len(forcing), rows))
    recurrence, end, outputs = Recurrence(matrix[:, first:last], forcing), start, forcing[:, size:]
    if size:
        history, end = carry_patterns(sets, recurrence, start, order)
    if size and ys:
        of_ys = recurrence.feedback[np.arange(matrix.shape[0]) % rows >= size]
        outputs = sets.union(outputs, product_by_turn(sets, of_ys, rows - size, history))
        outputs = np.broadcast_to(outputs, (len(outputs), rows - size))
    ends = [pattern[0, ...] for pattern in _parted(end[None], [part.aval for part in carried])]
    found = iter([*ends, *_parted(outputs, ys)])
    return [next(found) if flag else None for flag in [*moving, *map(has_derivative, loop.ys)]]


def _updates_of(loop: _Loop, part: int) -> list[Instruction]:
    """The updates that make a part of the carry from itself, if nothing else reads it."""
    body = loop.body
    uses = Counter([*body.outputs, *(i for step in body.instructions for i in step.inputs)])
    register, chain = body.inputs[len(loop.constants) + part], []
    for step in body.instructions:
        is_update = step.equation.primitive.name in UPDATES and step.inputs[0] == register
        if is_update and uses[register] == 1:
            chain.append(step)
            register = step.outputs[0]
    return chain if register == body.outputs[part] and uses[register] == 1 else []


def _scanned(analysis: Analysis, loop: _Loop) -> list[Pattern | None] | None:
    """The patterns of a scan's results, or None if they are dense.

    An array that the loop only writes into is left out of the recurrence, which would hold it once
    for each turn. What is written becomes a y, and is scattered at the end.
    """
    moving = loop.moving_carry()
    writes = [(j, step) for j, m in enumerate(moving) if m for step in _updates_of(loop, j)]
    outputs, ys = list(loop.body.outputs), list(loop.ys)
    for j, (equation, inputs, _) in writes:
        moving[j], outputs[j] = False, loop.body.inputs[len(loop.constants) + j]
        outputs += inputs[1:]
        ys += [atom.aval for atom in equation.invars[1:]]
    rest = loop._replace(body=pruned(loop.body, outputs), ys=ys)
    # What is written is unknown, so it must not pass for a known carry that stays as it is.
    written = {j for j, _ in writes}
    carry = [Variable(v.aval) if j in written else v for j, v in enumerate(loop.carry)]
    rest = rest._replace(carry=carry)
    if (matrix := _matrix_with_known_values(analysis, rest, moving)) is None:
        return None
    order = np.arange(loop.length)[:: -1 if loop.reverse else 1]
    patterns = _patterns_of(analysis, rest, moving, matrix, order)
    count = len(loop.body.outputs)
    if writes:
        arguments = [*loop.constants, *_histories(analysis, rest), *loop.xs]
        arguments = [argument.with_pattern(None) for argument in arguments]
        values = _all_turns(analysis, rest, pruned(loop.body, outputs[count:]), arguments)
        if values is None:
            return None
        operands = map(Variable.with_pattern, values, patterns[count:])
        targets = list(loop.carry)
        for j, (equation, inputs, _) in writes:
            own = [targets[j], *(next(operands) for _ in inputs[1:])]
            windows = windows_of(equation).stacked(loop.length)
            patterns[j] = scattered(analysis, equation, own, windows, replaces=False)
            targets[j] = targets[j].with_pattern(patterns[j])
    return patterns[:count]


def _scan(
    analysis: Analysis, equation: core.JaxprEqn, operands: list[Variable]
) -> Sequence[Pattern | None]:
    closed, length = equation.params["jaxpr"], equation.params["length"]
    # The xs and ys are those with one more axis than in the body.
    xs = [v for v, own in zip(operands, closed.in_avals, strict=True) if v.aval.ndim > own.ndim]
    results = zip(equation.outvars, closed.out_avals, strict=True)
    ys = [own for var, own in results if var.aval.ndim > own.ndim]
    last = len(operands) - len(xs)
    first = last - (len(equation.outvars) - len(ys))
    if not length:
        return [part.pattern for part in operands[first:last]] + [None] * len(ys)
    body, held = flatten(closed)
    constants = [*map(constant, held), *operands[:first]]
    loop = _Loop(body, constants, operands[first:last], xs, ys, length, equation.params["reverse"])
    return _scanned(analysis, loop) or dense(analysis, equation, operands)


def _while(
    analysis: Analysis, equation: core.JaxprEqn, operands: list[Variable]
) -> Sequence[Pattern | None]:
    body, held = flatten(equation.params["body_jaxpr"])
    first, last = equation.params["cond_nconsts"], len(operands) - len(equation.outvars)
    loop = _Loop(body, [*map(constant, held), *operands[first:last]], operands[last:], [], [])
    moving, unknown = loop.moving_carry(), [Variable(part.aval) for part in loop.carry]
    if (matrix := _body_matrix(analysis, loop, moving, unknown, is_stacked=False)) is None:
        return dense(analysis, equation, operands)
    return _patterns_of(analysis, loop, moving, matrix, order=None)


RULES: dict[str, Rule] = {"scan": _scan, "while": _while}
