"""Asking XLA's CPU compiler to emit many small operations as one function.

Its runtime pays for each operation that it dispatches, which dominates work that fits in cache.
The attributes that prevent this are undocumented, so they are used here alone, only on JAX
versions that were tried, and only around primitives that such a function is known to support:
a sum or a matrix product inside one fails to compile. Results are right without them.
"""

import itertools
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jaxlm.pytrees import PyTree
from jaxlm.staging.primitives import ELEMENTWISE, REARRANGING
from jaxlm.staging.program import (
    Instruction,
    Program,
    bind,
    equations_within,
    flatten,
    trace_afresh,
)

_FIRST_UNTRIED_VERSION = (0, 13)
SUPPORTED = ELEMENTWISE | REARRANGING | {"dynamic_slice", "optimization_barrier", "scan", "while"}
_SHORTEST_RUN = 8


def is_available() -> bool:
    return jax.__version_info__ < _FIRST_UNTRIED_VERSION


def has_plain_operands(equation: core.JaxprEqn) -> bool:
    operands: list[Any] = [atom.aval for atom in equation.invars]
    return all(a.size and not jax.dtypes.issubdtype(a.dtype, jax.dtypes.extended) for a in operands)


def fused(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call `function`, with each run of supported instructions compiled as one."""
    if not is_available():
        return function(*arguments)
    closed, result = trace_afresh(function, *arguments)
    return jax.tree.structure(result).unflatten(_in_runs(closed, jax.tree.leaves(arguments)))


def _is_supported(instruction: Instruction) -> bool:
    return has_plain_operands(instruction.equation) and all(
        equation.primitive.name in SUPPORTED
        or (equation.primitive.name == "reduce" and len(equation.outvars) > 1)
        for equation in equations_within(instruction.equation)
    )


def _in_runs(closed: Any, arguments: Sequence[Any]) -> list[Any]:
    program, constants = flatten(closed)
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
            results = as_one_function(partial(part.run, interpret=_interpret_inside), values)
        else:
            results = part.run(values, _with_body(_in_runs))
        registers.update(zip(part.outputs, results, strict=True))
    return [registers[i] for i in program.outputs]


def _is_loop(instruction: Instruction) -> bool:
    return instruction.equation.primitive.name in ("scan", "while")


def _with_body(run_body: Callable[[Any, Sequence[Any]], list[Any]]) -> Callable[..., list[Any]]:
    """An interpreter that leaves the bodies of `while` loops to `run_body`."""

    def interpret(equation: core.JaxprEqn, values: list[Any]) -> list[Any]:
        params = equation.params
        # `vmap` gives a loop one condition for each of its members.
        if equation.primitive.name != "while" or params["cond_jaxpr"].out_avals[0].shape:
            return bind(equation, values)
        middle, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: run_body(params["cond_jaxpr"], [*values[:middle], *carry])[0],
            lambda carry: run_body(params["body_jaxpr"], [*values[middle:end], *carry]),
            values[end:],
        )

    return interpret


@jax.jit
def _stored(value: Array) -> Array:
    return jnp.copy(value)


def _interpret_inside(equation: core.JaxprEqn, values: list[Any]) -> list[Any]:
    def run_body(closed: Any, arguments: Sequence[Any]) -> list[Any]:
        program, constants = flatten(closed)
        return program.run([*constants, *arguments], _interpret_inside)

    # The compiler drops barriers before it fuses, but it does not look into a call.
    if equation.primitive.name == "optimization_barrier":
        return [_stored(value) for value in values]
    return _with_body(run_body)(equation, values)


def as_one_function(run: Callable[[Sequence[Any]], list[Any]], values: Sequence[Any]) -> list[Any]:
    def block(*values: Any) -> tuple[list[Any], Any]:
        # The compiler aborts if it has optimised away every use of an argument. This use stays.
        corners = [
            lax.ne(value[(0,) * value.ndim], np.zeros((), value.dtype))
            for value in values
            if value.size
        ]
        return run(values), reduce(operator.xor, corners, False)

    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        results = jax.jit(block)(*values)
    return list(lax.optimization_barrier(results)[0])
