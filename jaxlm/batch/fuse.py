"""Asking XLA's CPU compiler to emit many small operations as one function.

Its runtime pays for each operation that it dispatches, which dominates work that fits in cache.
The attributes that prevent this are undocumented, so they are used here alone, only on JAX
versions that were tried, and only around primitives that such a function is known to support:
a sum or a matrix product inside one fails to compile. Results are right without them.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxlm.batch.primitives import ELEMENTWISE, REARRANGING
from jaxlm.pytrees import PyTree
from jaxlm.staging.program import Instruction, Program, equations_within, flatten

_FIRST_UNTRIED_VERSION = (0, 13)
_SUPPORTED = ELEMENTWISE | REARRANGING | {"dynamic_slice", "scan"}
_SHORTEST_RUN = 8


def _is_supported(instruction: Instruction) -> bool:
    return all(
        equation.primitive.name in _SUPPORTED
        or (equation.primitive.name == "reduce" and len(equation.outvars) > 1)
        for equation in equations_within(instruction.equation)
    )


def fused(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call `function`, with each run of supported instructions compiled as one."""
    if jax.__version_info__ >= _FIRST_UNTRIED_VERSION:
        return function(*arguments)
    closed, result = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    program, constants = flatten(closed)
    values = [*constants, *jax.tree.leaves(arguments)]
    registers: dict[int, Any] = program.literals | dict(zip(program.inputs, values, strict=True))

    runs = [(ok, tuple(run)) for ok, run in itertools.groupby(program.instructions, _is_supported)]
    for index, (supported, run) in enumerate(runs):
        later = {i for _, rest in runs[index + 1 :] for step in rest for i in step.inputs}
        made = {i for step in run for i in step.outputs}
        read = {i for step in run for i in step.inputs} - made
        literals = {i: registers[i] for i in read if i in program.literals}
        inputs = tuple(sorted(read - literals.keys()))
        part = Program(inputs, literals, run, tuple(sorted(made & {*later, *program.outputs})))
        call = _as_one_function if supported and len(run) >= _SHORTEST_RUN else Program.run
        registers.update(zip(part.outputs, call(part, [registers[i] for i in inputs]), strict=True))
    return jax.tree.structure(result).unflatten([registers[i] for i in program.outputs])


def _as_one_function(program: Program, values: list[Any]) -> list[Any]:
    def block(*values: Any) -> list[Any]:
        return program.run(values)

    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return list(jax.jit(block)(*values))
