"""Finding a constant index past the end of an argument, which JAX would clamp in silence."""

from collections.abc import Callable, Collection
from typing import Any

from jaxlm.staging.program import Program

# The arithmetic by which JAX wraps a negative index.
_WRAPPING: dict[str, Callable[..., Any]] = {
    "lt": lambda a, b: a < b,
    "add": lambda a, b: a + b,
    "select_n": lambda which, *cases: cases[int(which)],
}


def check_indices(program: Program, registers: Collection[int]) -> None:
    known = dict(program.literals)
    for equation, inputs, outputs in program.instructions:
        name = equation.primitive.name
        if name in _WRAPPING and all(i in known for i in inputs):
            known[outputs[0]] = _WRAPPING[name](*(known[i] for i in inputs))
        if name == "dynamic_slice" and inputs[0] in registers:
            shape = equation.invars[0].aval.shape
            for i, size, length in zip(
                inputs[1:], equation.params["slice_sizes"], shape, strict=True
            ):
                if i in known and not 0 <= known[i] <= length - size:
                    raise IndexError(f"index out of range for parameters of shape {shape}")
