"""Asking XLA's CPU compiler to emit many small operations as one function.

Its runtime pays for each operation that it dispatches, which dominates work that fits in cache.
Nothing in such a function can call a library, so it holds only primitives that it is known to
support. Results are right without it. None of this may be transformed, since `vmap` would turn
supported instructions into others.
"""

import itertools
import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial, reduce
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxlm.codegen import internals
from jaxlm.numerics import Array
from jaxlm.pytrees import PyTree
from jaxlm.tracing.program import (
    ELEMENTWISE,
    REARRANGING,
    Instruction,
    Program,
    bind,
    equations_within,
    flatten,
    trace_afresh,
)

_ON_BITS = {"bitcast_convert_type", "shift_left", "shift_right_arithmetic"}
_IN_BLOCKS = (
    ELEMENTWISE
    | REARRANGING
    | _ON_BITS
    | {"dynamic_slice", "dynamic_update_slice", "gather"}
    | {"jit", "optimization_barrier", "scan", "while"}
)
_SHORTEST_RUN = 8
# In bytes. A constant of this size needs no buffer.
_SMALL_CONSTANT = 8192
Loops = Mapping[str, Callable[..., Any]]
_IN_WHOLE_SOLVES = _IN_BLOCKS | frozenset(
    """
    argmax argmin cond custom_jvp_call dot_general jit reduce reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum
    """.split()
)
# JAX 0.10 hands a sum of so many terms to a library.
_LARGE = 4096
# For wider matrices, LAPACK is faster than the loops.
_MOST_COLUMNS = 12


def _has_plain_operands(equation: core.JaxprEqn) -> bool:
    operands: list[Any] = [atom.aval for atom in equation.invars]
    return all(a.size and not jax.dtypes.issubdtype(a.dtype, jax.dtypes.extended) for a in operands)


def fused(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call `function`, with each run of supported instructions compiled as one."""
    if not internals.is_tried():
        internals.warn_of_slow_batches()
        return function(*arguments)
    closed, result = trace_afresh(function, *arguments)
    return jax.tree.structure(result).unflatten(_in_runs(closed, jax.tree.leaves(arguments)))


def _is_supported(instruction: Instruction) -> bool:
    return _has_plain_operands(instruction.equation) and all(
        equation.primitive.name in _IN_BLOCKS
        or (equation.primitive.name == "reduce" and len(equation.outvars) > 1)
        or (equation.primitive.name.startswith("reduce") and _terms(equation) < _LARGE)
        for equation in equations_within(instruction.equation)
    )


def _in_runs(closed: Any, arguments: Sequence[Any]) -> list[Any]:
    program, constants = flatten(closed, keep=lambda name: name == "jaxlm_stored")
    registers = program.literals | dict(zip(program.inputs, [*constants, *arguments], strict=True))
    runs = [(ok, tuple(run)) for ok, run in itertools.groupby(program.instructions, _is_supported)]
    for index, (supported, run) in enumerate(runs):
        later = {i for _, rest in runs[index + 1 :] for step in rest for i in step.inputs}
        made = {i for step in run for i in step.outputs}
        read = {i for step in run for i in step.inputs} - made
        literals = {i: registers[i] for i in read if i in program.literals}
        inputs = tuple(sorted(read - literals.keys()))
        part = Program(inputs, literals, run, tuple(sorted(made & {*later, *program.outputs})))
        values = [registers[i] for i in inputs]
        if supported and (len(run) >= _SHORTEST_RUN or any(map(_is_loop, run))):
            results = _as_one_function(part.run, values, _changed_in_place(part))
        else:
            results = part.run(values, _with_runs_in_loops)
        registers.update(zip(part.outputs, results, strict=True))
    return [registers[i] for i in program.outputs]


def _is_loop(instruction: Instruction) -> bool:
    return instruction.equation.primitive.name in ("scan", "while")


def _with_runs_in_loops(equation: core.JaxprEqn, values: list[Any]) -> list[Any]:
    params = equation.params
    # `vmap` gives a loop one condition for each of its members.
    if equation.primitive.name != "while" or params["cond_jaxpr"].out_avals[0].shape:
        return bind(equation, values)
    middle, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return lax.while_loop(
        lambda carry: _in_runs(params["cond_jaxpr"], [*values[:middle], *carry])[0],
        lambda carry: _in_runs(params["body_jaxpr"], [*values[middle:end], *carry]),
        values[end:],
    )


def stored(value: Array) -> Array:
    """The value, computed once. XLA drops a barrier before it fuses."""
    return cast(Array, _marked(jaxlm_stored, [value])[0])


@jax.jit
def jaxlm_stored(value: Array) -> Array:
    return jnp.copy(value)


def as_call(function: Callable[..., PyTree], values: Sequence[Any]) -> list[Any]:
    """The leaves of its result. The compiler fuses nothing into such a call, or out of it."""
    return _marked(jax.jit(function), values)


def _marked(jitted: Callable[..., PyTree], values: Sequence[Any]) -> list[Any]:
    if not internals.is_tried():
        return list(jax.tree.leaves(jitted(*lax.optimization_barrier(values))))
    # Traced first, so that the calls within it go unmarked, and are inlined.
    closed, _ = trace_afresh(jitted, *values)
    # The compiler would move a constant into the call, and abort on the unused argument.
    values = [
        lax.optimization_barrier(value) if a.size * a.dtype.itemsize > _SMALL_CONSTANT else value
        for value, a in zip(values, closed.in_avals, strict=True)
    ]
    with internals.one_function_scope():
        return list(core.jaxpr_as_fun(closed)(*values))


def _as_one_function(
    run: Callable[[Sequence[Any]], list[Any]], values: Sequence[Any], in_place: Collection[int] = ()
) -> list[Any]:
    def block(*values: Any) -> tuple[list[Any], Any]:
        # The compiler aborts if it has optimised away every use of an argument. This use stays,
        # but it would cost a copy of an argument that is changed in place.
        corners = [
            lax.ne(lax.slice(a, (0,) * a.ndim, (1,) * a.ndim).reshape(()), np.zeros((), a.dtype))
            for place, a in enumerate(values)
            if a.size and place not in in_place
        ]
        return run(values), reduce(operator.xor, corners, False)

    return list(lax.optimization_barrier(as_call(block, values))[:-1])


def _changed_in_place(part: Program) -> set[int]:
    """The places of the large inputs that are written into, at once or in a loop, for an output."""
    changed = set()
    for equation, inputs, outputs in part.instructions:
        if any(e.primitive.name == "dynamic_update_slice" for e in equations_within(equation)):
            olds = inputs[-len(outputs) :] if equation.primitive.name == "while" else inputs
            for old, new, atom in zip(olds, outputs, equation.outvars, strict=False):
                is_exported = new in part.outputs and atom.aval.size >= _LARGE
                if is_exported and equation.primitive.name in ("while", "dynamic_update_slice"):
                    changed.add(old)
    return {place for place, register in enumerate(part.inputs) if register in changed}


def as_one_function(function: Callable[[PyTree], PyTree], loops: Loops, argument: PyTree) -> PyTree:
    """A small solve as one function, in which the named factorizations give way to `loops`.

    A program with any other primitive that is not supported, or with an array large enough for XLA
    to hand it to a library, runs as it is.
    """
    closed, result = trace_afresh(function, argument)
    leaves = jax.tree.leaves(argument)
    if internals.is_tried() and all(_fits_whole(equation, loops) for equation in closed.eqns):
        run = core.jaxpr_as_fun(_with_loops(closed, loops))
        results = _as_one_function(lambda values: run(*values), leaves)
    else:
        results = core.jaxpr_as_fun(closed)(*leaves)
    return jax.tree.structure(result).unflatten(results)


def with_loops(function: Callable[[PyTree], PyTree], loops: Loops, argument: PyTree) -> PyTree:
    """The call, with `loops` in place of the named factorizations."""
    closed, result = trace_afresh(function, argument)
    run = core.jaxpr_as_fun(_with_loops(closed, loops))
    return jax.tree.structure(result).unflatten(run(*jax.tree.leaves(argument)))


def _fits_whole(equation: core.JaxprEqn, loops: Loops) -> bool:
    if _loop_for(equation, loops):
        matrix: Any = equation.invars[0].aval
        return bool(matrix.size < _LARGE and matrix.shape[1] <= _MOST_COLUMNS)
    inner = (each for jaxpr in core.jaxprs_in_params(equation.params) for each in jaxpr.eqns)
    return (
        equation.primitive.name in _IN_WHOLE_SOLVES
        and _has_plain_operands(equation)
        and _terms(equation) < _LARGE
        and all(_fits_whole(each, loops) for each in inner)
    )


def _terms(equation: core.JaxprEqn) -> int:
    shapes = [atom.aval.shape for atom in (*equation.invars, *equation.outvars)]
    if equation.primitive.name == "dot_general":
        summed = equation.params["dimension_numbers"][0][0]
        shapes.append((*shapes[-1], *(shapes[0][axis] for axis in summed)))
    return max(map(math.prod, shapes), default=0)


def _loop_for(equation: core.JaxprEqn, loops: Loops) -> Callable[..., Any] | None:
    return loops.get(equation.params["name"]) if equation.primitive.name == "jit" else None


def _with_loops(value: Any, loops: Loops) -> Any:
    """A program, or any parameter of an equation, with its factorizations and products swapped."""
    if type(value) is tuple:
        branches = tuple(_with_loops(branch, loops) for branch in value)
        return value if all(map(operator.is_, branches, value)) else branches
    if isinstance(value, core.Jaxpr):
        equations = [_swapped(equation, loops) for equation in value.eqns]
        is_same = all(a is b for a, b in zip(equations, value.eqns, strict=True))
        return value if is_same else value.replace(eqns=equations)
    if isinstance(value, core.ClosedJaxpr):
        jaxpr = _with_loops(value.jaxpr, loops)
        return value if jaxpr is value.jaxpr else value.replace(jaxpr=jaxpr)
    return value


def written_out_product(equation: core.JaxprEqn, left: Array, right: Array) -> Array:
    """A `dot_general` as products and sums. XLA fuses a real one in ways that it cannot emit."""
    (summed, batch), result = equation.params["dimension_numbers"], equation.outvars[0].aval

    def arranged(side: int, operand: Array) -> Array:
        own = [axis for axis in range(operand.ndim) if axis not in (*summed[side], *batch[side])]
        sizes = (
            math.prod(operand.shape[a] for a in axes) for axes in (batch[side], own, summed[side])
        )
        return (
            operand.transpose(*batch[side], *own, *summed[side])
            .reshape(*sizes)
            .astype(result.dtype)
        )

    products = arranged(0, left)[:, :, None] * arranged(1, right)[:, None]
    return jnp.sum(products, -1, result.dtype).reshape(result.shape)


def _swapped(equation: core.JaxprEqn, loops: Loops) -> core.JaxprEqn:
    if equation.primitive.name == "dot_general" and _terms(equation) < _LARGE:
        product = jax.jit(partial(written_out_product, equation))
        (call,) = jax.make_jaxpr(product)(*(atom.aval for atom in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    params = {name: _with_loops(value, loops) for name, value in equation.params.items()}
    if loop := _loop_for(equation, loops):
        params["jaxpr"] = jax.jit(loop).trace(*(atom.aval for atom in equation.invars)).jaxpr
    is_same = all(value is equation.params[name] for name, value in params.items())
    return equation if is_same else equation.replace(params=params)
