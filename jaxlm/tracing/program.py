"""A jaxpr as a flat list of instructions that small interpreters can walk.

A rewrite finds its place in a program by a landmark: a primitive of our own, which stands for a
call of the jaxpr in its parameters. `vmap` and differentiation replace a landmark by that jaxpr, so
that a rewrite never meets a transformed one, and nothing has to transpose one.
"""

import itertools
import math
import operator
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias, cast

import jax
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxlm.codegen.internals import MARK_VARYING, Value, bind, without_hints
from jaxlm.numerics import Array, HostArray

# Computes the results of an equation from its operands. The plain one is `bind`.
Interpreter: TypeAlias = Callable[[core.JaxprEqn, list[Value]], list[Value]]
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
_WRAPPING: dict[str, Callable[..., int]] = {
    "lt": operator.lt,
    "add": operator.add,
    "select_n": lambda which, *cases: cases[int(which)],
}
# The primitives that only call their parameter `jaxpr`: `jit`, and the landmarks.
_CALLS = {core.primitives.jit_p}


def landmark(name: str) -> core.Primitive:
    """A new primitive for `call_as`."""
    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(_call)
    primitive.def_abstract_eval(lambda *_, jaxpr, **__: jaxpr.out_avals)
    mlir.register_lowering(primitive, mlir.lower_fun(_call_when_lowered))
    batching.primitive_batchers[primitive] = _call_under_vmap
    ad.primitive_jvps[primitive] = _call_under_jvp
    _CALLS.add(primitive)
    return primitive


def call_as(
    primitive: core.Primitive, function: Callable[..., object], *operands: Array, **params: object
) -> list[Array]:
    """The leaves of `function(*operands, **params)`, computed by one equation of a landmark.

    The function has no effects, and closes over no traced value. JAX caches its trace.
    """
    jaxpr = jax.jit(function, static_argnames=tuple(params)).trace(*operands, **params).jaxpr
    return list(primitive.bind(*operands, jaxpr=jaxpr, **params))


def is_call(equation: core.JaxprEqn) -> bool:
    return equation.primitive in _CALLS


def _call(*operands: Array, jaxpr: core.ClosedJaxpr, **_: object) -> list[Array]:
    return list(core.jaxpr_as_fun(jaxpr)(*operands))


def _call_when_lowered(*operands: Array, jaxpr: core.ClosedJaxpr, **_: object) -> list[Array]:
    with without_hints():
        return _call(*operands, jaxpr=jaxpr)


def _call_under_vmap(
    operands: Sequence[Array], axes: Sequence[int | None], *, jaxpr: core.ClosedJaxpr, **_: object
) -> tuple[list[Array], list[int]]:
    results = jax.vmap(core.jaxpr_as_fun(jaxpr), tuple(axes))(*operands)
    return results, [0] * len(results)


def _call_under_jvp(
    operands: Sequence[Array], tangents: Sequence[object], *, jaxpr: core.ClosedJaxpr, **_: object
) -> tuple[list[Array], list[Array]]:
    def call(moved: dict[int, Array]) -> list[Array]:
        return _call(*(moved.get(i, value) for i, value in enumerate(operands)), jaxpr=jaxpr)

    changes = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}
    return jax.jvp(call, [{i: operands[i] for i in changes}], [changes])


class Instruction(NamedTuple):
    """An equation, with the registers that it reads and writes."""

    equation: core.JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Program:
    """Instructions over numbered registers. `literals` are part of the program itself."""

    inputs: tuple[int, ...]
    literals: dict[int, Array]
    instructions: tuple[Instruction, ...]
    outputs: tuple[int, ...]

    def registers(self, arguments: Sequence[Value]) -> dict[int, Value]:
        """The registers at the start. Every interpreter takes literals as values."""
        literals = cast(dict[int, Value], self.literals)
        return literals | dict(zip(self.inputs, arguments, strict=True))

    def registers_read(self) -> set[int]:
        return {*self.outputs, *(i for step in self.instructions for i in step.inputs)}

    def all_equations(self) -> Iterator[core.JaxprEqn]:
        return (e for step in self.instructions for e in equations_within(step.equation))

    def run(self, arguments: Sequence[Value], interpret: Interpreter[Value] = bind) -> list[Value]:
        registers = self.registers(arguments)
        for equation, inputs, outputs in self.instructions:
            results = interpret(equation, [registers[i] for i in inputs])
            registers.update(zip(outputs, results, strict=True))
        return [registers[i] for i in self.outputs]


def equations_within(equation: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    """The equation itself, and all those in its branches and loops."""
    yield equation
    for inner in core.jaxprs_in_params(equation.params):
        for nested in inner.eqns:
            yield from equations_within(nested)


def sizes_in(equation: core.JaxprEqn) -> list[int]:
    return [math.prod(atom.aval.shape) for atom in (*equation.invars, *equation.outvars)]


def rearranged(equation: core.JaxprEqn, arrays: list[HostArray]) -> list[HostArray]:
    """An interpreter in NumPy, for `squeeze` and the primitives that it names."""
    params, moved = equation.params, arrays[0]
    match equation.primitive.name:
        case "broadcast_in_dim":
            shape, places = params["shape"], params["broadcast_dimensions"]
            padded = moved.reshape(*moved.shape, *[1] * (len(shape) - moved.ndim))
            moved = np.broadcast_to(np.moveaxis(padded, range(moved.ndim), places), shape)
        case "concatenate":
            moved = np.concatenate(arrays, params["dimension"])
        case "reshape" if params["dimensions"]:
            moved = moved.transpose(params["dimensions"])
        case "slice" if moved.ndim:
            strides = params["strides"] or (1,) * moved.ndim
            moved = moved[*map(slice, params["start_indices"], params["limit_indices"], strides)]
        case "stack":
            moved = np.stack(arrays, params["axis"])
        case "transpose":
            moved = moved.transpose(params["permutation"])
    return [moved.reshape(equation.outvars[0].aval.shape)]


def flatten(
    closed: core.ClosedJaxpr, keep: Callable[[core.JaxprEqn], bool] = lambda _: False
) -> tuple[Program, list[Array]]:
    """Inline the calls that `keep` does not pick, and drop dead code.

    Returns the program and the constants that it closed over. They become its first inputs.
    """
    flat = _Flattening(keep)
    arguments = tuple(next(flat.registers) for _ in closed.jaxpr.invars)
    outputs = flat.inline(closed, arguments)
    program = pruned(Program(arguments, {}, tuple(flat.instructions), outputs), outputs)
    live = program.registers_read()
    constants = {i: value for i, value in flat.constants.items() if i in live}
    literals = {i: value for i, value in flat.literals.items() if i in live}
    program = replace(program, inputs=(*constants, *arguments), literals=literals)
    return program, list(constants.values())


class _Flattening:
    """Not a recursive closure, whose cycle would keep the constants alive; see `refresh`."""

    def __init__(self, keep: Callable[[core.JaxprEqn], bool]) -> None:
        self.keep = keep
        self.registers = itertools.count()
        self.literals: dict[int, Array] = {}
        self.constants: dict[int, Array] = {}
        self.instructions: list[Instruction] = []

    def allocate(self, table: dict[int, Value], value: Value) -> int:
        register = next(self.registers)
        table[register] = value
        return register

    def inline(self, closed: core.ClosedJaxpr, arguments: Sequence[int]) -> tuple[int, ...]:
        jaxpr = closed.jaxpr
        held = [self.allocate(self.constants, value) for value in closed.consts]
        scope = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*held, *arguments], strict=True))

        def read(atom: core.Var | core.Literal) -> int:
            is_literal = isinstance(atom, core.Literal)
            return self.allocate(self.literals, atom.val) if is_literal else scope[atom]

        for equation in jaxpr.eqns:
            inputs = tuple(map(read, equation.invars))
            if is_call(equation) and not self.keep(equation):
                outputs = self.inline(equation.params["jaxpr"], inputs)
            elif equation.primitive.name == MARK_VARYING:
                # It changes only a type, which `varying.like` sees to when the program runs.
                outputs = inputs
            else:
                outputs = tuple(next(self.registers) for _ in equation.outvars)
                self.instructions.append(Instruction(equation, inputs, outputs))
            scope.update(zip(equation.outvars, outputs, strict=True))
        return tuple(map(read, jaxpr.outvars))


def pruned(program: Program, outputs: Sequence[int]) -> Program:
    """The part of a program that computes these registers."""
    live, needed = set(outputs), []
    for instruction in reversed(program.instructions):
        if instruction.equation.effects or live.intersection(instruction.outputs):
            needed.append(instruction)
            live.update(instruction.inputs)
    return replace(program, instructions=tuple(reversed(needed)), outputs=tuple(outputs))


def renumbered(program: Program) -> tuple[Program, list[int]]:
    """The program with its registers numbered in order of use, and the old numbers of its inputs.

    Inputs and literals that it does not read are dropped.
    """
    used = (i for step in program.instructions for i in (*step.inputs, *step.outputs))
    numbers = {old: new for new, old in enumerate(dict.fromkeys([*used, *program.outputs]))}

    def new(registers: Sequence[int]) -> tuple[int, ...]:
        return tuple(numbers[i] for i in registers)

    inputs = sorted(numbers.keys() & program.inputs, key=numbers.__getitem__)
    literals = {numbers[i]: program.literals[i] for i in numbers if i in program.literals}
    steps = tuple(
        Instruction(e, new(read), new(written)) for e, read, written in program.instructions
    )
    return Program(new(inputs), literals, steps, new(program.outputs)), inputs


def check_indices(program: Program, registers: Collection[int]) -> None:
    """Refuse a constant index past the end of these registers, which JAX would clamp."""
    known = cast(dict[int, int], dict(program.literals))
    for equation, inputs, outputs in program.instructions:
        name = equation.primitive.name
        if name in _WRAPPING and all(i in known for i in inputs):
            known[outputs[0]] = _WRAPPING[name](*(known[i] for i in inputs))
        if name == "dynamic_slice" and inputs[0] in registers:
            shape, sizes = equation.invars[0].aval.shape, equation.params["slice_sizes"]
            for i, size, length in zip(inputs[1:], sizes, shape, strict=True):
                if i in known and not 0 <= known[i] <= length - size:
                    raise IndexError(f"index out of range for parameters of shape {shape}")
