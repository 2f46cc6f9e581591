"""Asking XLA's CPU compiler to emit many small operations as one function.

Its runtime pays for each operation that it dispatches, which dominates work that fits in cache.
Nothing in such a function can call a library, so it holds only primitives that it is known to
support. Results are right without it. None of this may be transformed, since `vmap` would turn
supported instructions into others.
"""

import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxlm.codegen import internals
from jaxlm.codegen.internals import LIBRARY_SIZE, bind, trace_afresh
from jaxlm.numerics import Array
from jaxlm.pytrees import T, tree_like
from jaxlm.tracing import program
from jaxlm.tracing.program import ELEMENTWISE, REARRANGING, REDUCERS, Instruction, Program

Argument = TypeVar("Argument")
# For each landmark of a factorization, the function that computes it by loops.
Loops: TypeAlias = Mapping[core.Primitive, Callable[..., object]]

# The primitives that one function supports in a block of fits, and in a whole solve.
_IN_BLOCKS = (ELEMENTWISE | REARRANGING).union(
    """
    bitcast_convert_type dynamic_slice dynamic_update_slice gather optimization_barrier scan
    shift_left shift_right_arithmetic while
    """.split()
)
_IN_WHOLE_SOLVES = _IN_BLOCKS.union(
    REDUCERS, "argmax argmin cond custom_jvp_call dot_general reduce".split()
)
# Fewer instructions are not worth a function of their own.
_SHORTEST_RUN = 8
# For wider matrices, LAPACK is faster than the loops.
_MOST_COLUMNS = 12

_stored_p = program.landmark("jaxlm_stored")


def fused(function: Callable[..., T], *arguments: object) -> T:
    """Call `function`, with each run of supported instructions compiled as one function."""
    if not internals.gives_hints():
        internals.warn_of_slow_batches()
        return function(*arguments)
    closed, result = trace_afresh(function, *arguments)
    return tree_like(result, _in_runs(closed, jax.tree.leaves(arguments)))


def _has_plain_operands(equation: core.JaxprEqn) -> bool:
    """Whether none is empty, or of an extended type such as a random key."""
    operands = [atom.aval for atom in equation.invars]
    return all(a.size and not jax.dtypes.issubdtype(a.dtype, jax.dtypes.extended) for a in operands)


def _is_supported(instruction: Instruction) -> bool:
    return _has_plain_operands(instruction.equation) and all(
        equation.primitive.name in _IN_BLOCKS
        or program.is_call(equation)
        or (equation.primitive.name == "reduce" and len(equation.outvars) > 1)
        or (equation.primitive.name.startswith("reduce") and _size(equation) < LIBRARY_SIZE)
        for equation in program.equations_within(instruction.equation)
    )


def _in_runs(closed: core.ClosedJaxpr, arguments: Sequence[Array]) -> list[Array]:
    whole, constants = program.flatten(closed, keep=lambda call: call.primitive is _stored_p)
    registers = whole.registers([*constants, *arguments])
    runs = [(ok, tuple(run)) for ok, run in itertools.groupby(whole.instructions, _is_supported)]
    for index, (is_supported, run) in enumerate(runs):
        read_later = {i for _, rest in runs[index + 1 :] for step in rest for i in step.inputs}
        made = {i for step in run for i in step.outputs}
        read = {i for step in run for i in step.inputs} - made
        part = Program(
            inputs=tuple(sorted(read - whole.literals.keys())),
            literals=whole.literals,
            instructions=run,
            outputs=tuple(sorted(made & {*read_later, *whole.outputs})),
        )
        values = [registers[i] for i in part.inputs]
        has_loop = any(step.equation.primitive.name in ("scan", "while") for step in run)
        if is_supported and (len(run) >= _SHORTEST_RUN or has_loop):
            results = internals.call_as_one_function(part.run, values, _changed_in_place(part))
        else:
            results = part.run(values, _with_runs_in_loops)
        registers.update(zip(part.outputs, results, strict=True))
    return [registers[i] for i in whole.outputs]


def _with_runs_in_loops(equation: core.JaxprEqn, values: list[Array]) -> list[Array]:
    """Interpret an instruction that is not supported. If it is a loop, parts of its body may be."""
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


def _changed_in_place(part: Program) -> set[int]:
    """The places of the large inputs that are written into, at once or in a loop, for an output."""
    changed = set()
    for equation, inputs, outputs in part.instructions:
        name = equation.primitive.name
        if name in ("while", "dynamic_update_slice") and any(
            inner.primitive.name == "dynamic_update_slice"
            for inner in program.equations_within(equation)
        ):
            olds = inputs[-len(outputs) :] if name == "while" else inputs
            for old, new, atom in zip(olds, outputs, equation.outvars, strict=False):
                if new in part.outputs and atom.aval.size >= LIBRARY_SIZE:
                    changed.add(old)
    return {place for place, register in enumerate(part.inputs) if register in changed}


def stored(value: Array) -> Array:
    """The value, computed once and kept in memory. XLA drops a plain barrier before it fuses."""
    if not internals.gives_hints():
        return _copy_apart(value)[0]
    # JAX caches this trace, so it must be the one with hints.
    return program.call_as(_stored_p, _copy_apart, value)[0]


def _copy_apart(value: Array) -> list[Array]:
    return internals.call_apart(jnp.copy, [value])


def as_one_function(function: Callable[[Argument], T], loops: Loops, argument: Argument) -> T:
    """Compile a small solve as one function, with `loops` in place of the factorizations.

    A program with any other primitive that is not supported, or with an array large enough for XLA
    to hand it to a library, runs as it is.
    """
    closed, result = trace_afresh(function, argument)
    leaves = jax.tree.leaves(argument)
    if not internals.gives_hints() or not all(_fits_whole(each, loops) for each in closed.eqns):
        return tree_like(result, core.jaxpr_as_fun(closed)(*leaves))
    run = core.jaxpr_as_fun(_with_loops(closed, loops))
    return tree_like(result, internals.call_as_one_function(lambda v: run(*v), leaves))


def with_loops(function: Callable[[Argument], T], loops: Loops, argument: Argument) -> T:
    """Call `function`, with `loops` in place of the factorizations."""
    closed, result = trace_afresh(function, argument)
    run = core.jaxpr_as_fun(_with_loops(closed, loops))
    return tree_like(result, run(*jax.tree.leaves(argument)))


def _fits_whole(equation: core.JaxprEqn, loops: Loops) -> bool:
    if equation.primitive in loops:
        matrix = equation.invars[0].aval
        return bool(matrix.size < LIBRARY_SIZE and matrix.shape[1] <= _MOST_COLUMNS)
    inner = (each for jaxpr in core.jaxprs_in_params(equation.params) for each in jaxpr.eqns)
    return (
        (equation.primitive.name in _IN_WHOLE_SOLVES or program.is_call(equation))
        and _has_plain_operands(equation)
        and _size(equation) < LIBRARY_SIZE
        and all(_fits_whole(each, loops) for each in inner)
    )


def _size(equation: core.JaxprEqn) -> int:
    """The entries of its largest array, or for a matrix product the number of products if more."""
    sizes = program.sizes_in(equation)
    if equation.primitive.name == "dot_general":
        sizes.append(sizes[-1] * summed_terms(equation))
    return max(sizes, default=0)


def summed_terms(product: core.JaxprEqn) -> int:
    """How many terms each entry of a `dot_general` sums."""
    (summed, _), _ = product.params["dimension_numbers"]
    shape: tuple[int, ...] = product.invars[0].aval.shape
    return math.prod(shape[axis] for axis in summed)


def _with_loops(value: object, loops: Loops) -> object:
    """A jaxpr, or any parameter of an equation, with its factorizations and products swapped.

    What holds none is returned as the same object, for which JAX's caches stay valid.
    """
    if type(value) is tuple:
        branches = tuple(_with_loops(branch, loops) for branch in value)
        return value if all(map(operator.is_, branches, value)) else branches
    if isinstance(value, core.Jaxpr):
        equations = [_swapped(equation, loops) for equation in value.eqns]
        is_same = all(map(operator.is_, equations, value.eqns))
        return value if is_same else value.replace(eqns=equations)
    if isinstance(value, core.ClosedJaxpr):
        jaxpr = _with_loops(value.jaxpr, loops)
        return value if jaxpr is value.jaxpr else value.replace(jaxpr=jaxpr)
    return value


def _swapped(equation: core.JaxprEqn, loops: Loops) -> core.JaxprEqn:
    substitute = loops.get(equation.primitive)
    if equation.primitive.name == "dot_general" and _size(equation) < LIBRARY_SIZE:
        substitute = partial(written_out_product, equation)
    if substitute is not None:
        (call,) = jax.make_jaxpr(jax.jit(substitute))(*(a.aval for a in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    params = {name: _with_loops(value, loops) for name, value in equation.params.items()}
    is_same = all(value is equation.params[name] for name, value in params.items())
    return equation if is_same else equation.replace(params=params)


def written_out_product(equation: core.JaxprEqn, left: Array, right: Array) -> Array:
    """A `dot_general` as products and sums. XLA fuses a real one in ways that it cannot emit."""
    (summed, batch), result = equation.params["dimension_numbers"], equation.outvars[0].aval

    def arranged(side: int, operand: Array) -> Array:
        own = [axis for axis in range(operand.ndim) if axis not in (*summed[side], *batch[side])]
        groups = batch[side], own, summed[side]
        sizes = [math.prod(operand.shape[axis] for axis in group) for group in groups]
        return operand.transpose(*itertools.chain(*groups)).reshape(sizes).astype(result.dtype)

    products = arranged(0, left)[:, :, None] * arranged(1, right)[:, None]
    return jnp.sum(products, -1, result.dtype).reshape(result.shape)
