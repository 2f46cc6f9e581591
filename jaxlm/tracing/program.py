"""A jaxpr as a flat list of instructions that small interpreters can walk."""

import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend import core

Interpreter = Callable[[core.JaxprEqn, list[Any]], list[Any]]
# The name of the primitive that a solve is, which a user's function may hold too.
SOLVE = "jaxlm_solve"
# Kinds of primitives, by name. One that is not listed takes the general, slower route.
ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type copy cos cosh div eq erf erfc exp exp2 expm1 floor ge gt imag integer_pow
    is_finite le log log1p logistic lt max min mul ne neg not one_minus_square or polynomial pow
    real rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor
    """.split()
)

REARRANGING = frozenset(
    """
    broadcast_in_dim concatenate iota pad reshape rev slice split squeeze stack transpose unstack
    """.split()
)
# The step of each reduction.
REDUCERS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
# The arithmetic by which JAX wraps a negative index.
_WRAPPING: dict[str, Callable[..., Any]] = {
    "lt": lambda a, b: a < b,
    "add": lambda a, b: a + b,
    "select_n": lambda which, *cases: cases[int(which)],
}


class Instruction(NamedTuple):
    equation: core.JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


def bind(equation: core.JaxprEqn, values: list[Any]) -> list[Any]:
    """The plain interpreter: do what the equation says."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


@dataclass(frozen=True, eq=False)
class Program:
    """Instructions over numbered registers. `literals` are part of the program itself."""

    inputs: tuple[int, ...]
    literals: dict[int, Any]
    instructions: tuple[Instruction, ...]
    outputs: tuple[int, ...]

    def run(self, arguments: Sequence[Any], interpret: Interpreter = bind) -> list[Any]:
        registers = self.literals | dict(zip(self.inputs, arguments, strict=True))
        for equation, inputs, outputs in self.instructions:
            results = interpret(equation, [registers[i] for i in inputs])
            registers.update(zip(outputs, results, strict=True))
        return [registers[i] for i in self.outputs]


def trace_afresh(function: Callable[..., Any], *examples: Any) -> tuple[Any, Any]:
    """The jaxpr, and the shapes of the result."""
    # JAX caches traces by function object, so it gets a new one.
    return jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*examples)


def equations_within(equation: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    """The equation itself, and all those in its branches and loops."""
    yield equation
    for inner in core.jaxprs_in_params(equation.params):
        for nested in inner.eqns:
            yield from equations_within(nested)


def flatten(
    closed: Any, keep: Callable[[str], bool] = lambda name: False
) -> tuple[Program, list[Any]]:
    """Inline the `jit` calls whose names `keep` does not pick, and drop dead code.

    Returns the program and the constants that it closed over. They become its first inputs.
    """
    flat = _Flattening(keep)
    arguments = tuple(flat.allocate() for _ in closed.jaxpr.invars)
    outputs = flat.inline(closed, arguments)
    needed, live = _prune(flat.instructions, outputs)
    constants = {i: value for i, value in flat.constants.items() if i in live}
    literals = {i: value for i, value in flat.literals.items() if i in live}
    return Program((*constants, *arguments), literals, needed, outputs), list(constants.values())


class _Flattening:
    def __init__(self, keep: Callable[[str], bool]) -> None:
        self.keep = keep
        self.registers = itertools.count()
        self.literals: dict[int, Any] = {}
        self.constants: dict[int, Any] = {}
        self.instructions: list[Instruction] = []

    def allocate(self, table: dict[int, Any] | None = None, value: Any = None) -> int:
        register = next(self.registers)
        if table is not None:
            table[register] = value
        return register

    def inline(self, closed: Any, arguments: Sequence[int]) -> tuple[int, ...]:
        jaxpr = closed.jaxpr
        held = [self.allocate(self.constants, value) for value in closed.consts]
        scope = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*held, *arguments], strict=True))

        def read(atom: Any) -> int:
            is_literal = isinstance(atom, core.Literal)
            return self.allocate(self.literals, atom.val) if is_literal else scope[atom]

        for equation in jaxpr.eqns:
            inputs = tuple(map(read, equation.invars))
            if equation.primitive.name == "jit" and not self.keep(equation.params["name"]):
                outputs = self.inline(equation.params["jaxpr"], inputs)
            elif equation.primitive.name == "pvary":
                # It changes only a type, which `varying.like` sees to when the program runs.
                outputs = inputs
            else:
                outputs = tuple(self.allocate() for _ in equation.outvars)
                self.instructions.append(Instruction(equation, inputs, outputs))
            scope.update(zip(equation.outvars, outputs, strict=True))
        return tuple(map(read, jaxpr.outvars))


def pruned(program: Program, outputs: Sequence[int]) -> Program:
    """The part of a program that computes these registers."""
    needed, _ = _prune(program.instructions, outputs)
    return replace(program, instructions=needed, outputs=tuple(outputs))


def _prune(
    instructions: Sequence[Instruction], outputs: Sequence[int]
) -> tuple[tuple[Instruction, ...], set[int]]:
    live, needed = set(outputs), []
    for instruction in reversed(instructions):
        if instruction.equation.effects or live.intersection(instruction.outputs):
            needed.append(instruction)
            live.update(instruction.inputs)
    return tuple(reversed(needed)), live


def check_indices(program: Program, registers: Collection[int]) -> None:
    """Refuse a constant index past the end of these registers, which JAX would clamp."""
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
