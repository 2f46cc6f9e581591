"""A user's function as a pytree: its computation is structure, and all that it closed over is data.

Tracing on every call sees today's globals. Comparing computations, not function objects, lets a
lambda made anew reuse compiled code. And closed-over arrays, being leaves, receive derivatives.

Computations are compared by fingerprints, which are equal only if they compute the same thing.
What cannot be compared by value is compared by identity, which costs a compilation but is never
stale.
"""

import hashlib
import math
import os
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import ArrayLike

from jaxlm import varying
from jaxlm.codegen.internals import bind, refresh, source_of_rule, trace_afresh
from jaxlm.numerics import Array, HostArray
from jaxlm.pytrees import PyTree, pytree, static
from jaxlm.tracing.program import REARRANGING, SOLVE, Interpreter, Program, flatten, sizes_in
from jaxlm.tracing.settings import full_precision

# Custom rules are compared through their own traces, up to the order that a Hessian needs.
_RULE_DEPTH = 2
_READY_MODELS = f"{Path(__file__).parents[1] / 'models'}{os.sep}"
# By the kind of a dtype, its widest.
_WIDE = {"f": np.dtype(np.float64), "c": np.dtype(np.complex128)}
# The primitives that `without_overflow` repeats in floating point, besides those that rearrange.
_ARITHMETIC = frozenset("abs add cumsum integer_pow max min mul neg reduce_sum square sub".split())
# For those that also take indices, which stay integers: the operands that are values.
_CHOOSING = {"dynamic_slice": slice(1), "gather": slice(1), "select_n": slice(1, None)}


class Computation:
    """A program with the structure and types of its result. Equal ones are one object."""

    def __init__(self, program: Program, result: PyTree, holds_tracer: bool = False) -> None:
        self.program, self.result, self._holds_tracer = program, result, holds_tracer
        self.tree = jax.tree.structure(result)

    @cached_property
    def work(self) -> float:
        """About how many numbers one evaluation reads and writes; infinite if it has a loop."""
        if self.primitives & {"scan", "while", SOLVE}:
            return math.inf
        return sum(sum(sizes_in(equation)) for equation in self.program.all_equations())

    @cached_property
    def is_closed(self) -> bool:
        """Whether it needs nothing of the program around it.

        It is not closed if it has effects, such as sums over a named axis, if a custom derivative
        reads a traced value, or if an inner program is typed for the caller's `shard_map`.
        """
        equations = [step.equation for step in self.program.instructions]
        inner = (jaxpr for e in equations for jaxpr in core.jaxprs_in_params(e.params))
        is_typed = any(v.aval.manual_axis_type.varying for jaxpr in inner for v in jaxpr.invars)
        return not (is_typed or self._holds_tracer or any(e.effects for e in equations))

    @cached_property
    def reads(self) -> list[bool]:
        """For each input, whether the result depends on it."""
        read = self.program.registers_read()
        return [i in read for i in self.program.inputs]

    @cached_property
    def primitives(self) -> frozenset[str]:
        return frozenset(equation.primitive.name for equation in self.program.all_equations())


# Each computation by its fingerprint. The cache of compiled code keeps them alive.
_LIVE: WeakValueDictionary[Hashable, Computation] = WeakValueDictionary()


@pytree
class Traced:
    """A function as its computation, and the values that it closed over."""

    constants: tuple[Array, ...]
    computation: Computation = static()

    def __call__(self, *arguments: PyTree, interpret: Interpreter[Array] = bind) -> PyTree:
        values = [*self.constants, *jax.tree.leaves(arguments)]
        if any(map(varying.axes_of, values)):
            interpret = partial(_on_varying_operands, interpret)
        # JAX traces a custom derivative when it is first needed, and then remembers it.
        with full_precision():
            return self.computation.tree.unflatten(self.computation.program.run(values, interpret))


def _on_varying_operands(
    interpret: Interpreter[Array], equation: core.JaxprEqn, values: list[Array]
) -> list[Array]:
    return interpret(equation, varying.like(values, values))


def is_closed(tree: object) -> bool:
    """Whether `Computation.is_closed` holds for every function in the tree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return all(node.computation.is_closed for node in nodes if isinstance(node, Traced))


@pytree
class Untraced(Traced):
    """A function that is called on NumPy arrays. Of a computation it has only the result's types.

    `epsilon` is the precision of what it returns. `with_slopes` gives the values, and a function of
    a point and its bounds that gives their Jacobian. `is_exact` says if that Jacobian is exact.
    """

    call: Callable[..., PyTree] = static()
    name: str = static()
    epsilon: float = static()
    with_slopes: Callable[..., tuple[PyTree, Callable[..., Any]]] | None = static(default=None)
    is_exact: bool = static(default=False)

    def __call__(self, *arguments: PyTree, interpret: Interpreter[Array] = bind) -> PyTree:
        return self.call(*jax.tree.map(widened, arguments))


def widened(value: ArrayLike) -> HostArray:
    """A copy in float64 or complex128, which a user's function may change in place."""
    array = np.asarray(value)
    return array.astype(_WIDE.get(array.dtype.kind, array.dtype))[()]


def trace(function: Callable[..., PyTree], *examples: PyTree) -> Traced:
    """Trace `function` on arguments with the shapes and types of the examples."""
    # The program will run on one device of a mesh, whichever mesh the caller has set.
    mesh = jax.sharding.get_abstract_mesh()
    mesh = mesh if mesh.manual_axes else jax.sharding.AbstractMesh((), ())
    with jax.sharding.use_abstract_mesh(mesh), full_precision():
        closed, result = _typed_like_its_data(function, *examples)
    program, constants = flatten(closed)
    del closed  # `refresh` needs the only references to the constants.
    refresh(constants, function)
    lifted = _liftable_literals(program)
    program = replace(
        program,
        inputs=(*lifted, *program.inputs),
        literals={i: value for i, value in program.literals.items() if i not in lifted},
    )
    return Traced((*lifted.values(), *constants), interned(program, result))


def interned(program: Program, result: PyTree) -> Computation:
    """The one computation that stands for all that are equal to this one."""
    leaves, tree = jax.tree.flatten(result)
    types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    key = _program_key(program)
    computation = _LIVE.get((key, tree, types))
    if computation is None:
        computation = _LIVE[key, tree, types] = Computation(program, result, _holds_tracer(key))
    return computation


def _typed_like_its_data(
    function: Callable[..., PyTree], *examples: PyTree
) -> tuple[core.ClosedJaxpr, PyTree]:
    """Trace with arguments that vary as the data do in a `shard_map`, for the types in loops."""
    closed, result = trace_afresh(function, *examples)
    if not any(map(varying.axes_of, closed.consts)):
        return closed, result
    return trace_afresh(lambda *given: function(*varying.like(closed.consts, given)), *examples)


def _liftable_literals(program: Program) -> dict[int, Array]:
    """The literals that become data: all floats but exponents, for which XLA has shortcuts."""
    exponents = {inputs[1] for e, inputs, _ in program.instructions if e.primitive.name == "pow"}
    return {
        i: value
        for i, value in program.literals.items()
        if i not in exponents and np.asarray(value).dtype.kind in "fc"
    }


class _Identity:
    """A key that compares by identity. It holds its object, so that the id cannot be reused."""

    def __init__(self, held: object) -> None:
        self.held = held

    def __hash__(self) -> int:
        return id(self.held)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.held is self.held


def _holds_tracer(key: Hashable) -> bool:
    if isinstance(key, _Identity):
        return isinstance(key.held, jax.core.Tracer)
    return type(key) is tuple and any(map(_holds_tracer, key))


def _program_key(program: Program, depth: int = _RULE_DEPTH) -> Hashable:
    literals = tuple((i, _value_key(value, depth)) for i, value in program.literals.items())
    instructions = tuple(
        (_equation_key(equation, depth), inputs, outputs)
        for equation, inputs, outputs in program.instructions
    )
    return program.inputs, literals, instructions, program.outputs


def _equation_key(equation: core.JaxprEqn, depth: int) -> Hashable:
    types = tuple(atom.aval for atom in equation.invars)
    if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
        body = _value_key(equation.params["call_jaxpr"], 0)
        rule = depth and (_source_of_ready_rule(equation) or _rule_key(equation, depth - 1))
        return equation.primitive, types, body, rule
    return equation.primitive, types, _value_key(equation.params, depth)


def _source_of_ready_rule(equation: core.JaxprEqn) -> str | None:
    """Where a ready model defines this rule, if one does. Reading no globals, it needs no trace."""
    source = source_of_rule(equation)
    return source if f" at {_READY_MODELS}" in source else None


def _rule_key(equation: core.JaxprEqn, depth: int) -> Hashable:
    """The fingerprint of a custom derivative's trace, since its rule may read globals too."""
    examples = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    differentiated = [
        i
        for i, example in enumerate(examples)
        if i >= equation.params["num_consts"] and jnp.issubdtype(example.dtype, jnp.inexact)
    ]

    def derivative(values: list[Array]) -> object:
        def call(moved: dict[int, Array]) -> list[Array]:
            results = bind(equation, [moved.get(i, value) for i, value in enumerate(values)])
            return [r for r in results if jnp.issubdtype(r.dtype, jnp.inexact)]

        at = {i: values[i] for i in differentiated}
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, (at,), (at,))
        results, pull = jax.vjp(call, at)
        return results, pull(results)

    try:
        with full_precision():
            return _value_key(jax.make_jaxpr(derivative)(examples), depth)
    except Exception:
        # A rule may refuse some of its arguments; the solve reports it if that matters.
        return _Identity(equation)


def _value_key(value: object, depth: int) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        program, constants = flatten(value)
        return _program_key(program, depth), _value_key(constants, depth)
    if isinstance(value, core.Jaxpr) and not value.constvars:
        return _value_key(core.ClosedJaxpr(value, ()), depth)
    if isinstance(value, dict):
        return tuple((name, _value_key(item, depth)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(_value_key(item, depth) for item in value)
    if isinstance(value, jax.core.Tracer):
        return _Identity(value)
    if isinstance(value, float | complex):
        return repr(value), getattr(value, "dtype", None)
    if hasattr(value, "__array__") and not isinstance(value, type):
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
            return _Identity(value)
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value


def without_overflow(function: Traced, *arguments: PyTree) -> PyTree:
    """Call `function` with integer arithmetic that cannot wrap around where it ends in a float.

    A model that indexes with its data must get them as integers. Each integer that it computes gets
    a twin in floating point, which takes over at the conversion. Unused twins are dead code.
    """
    # Each integer and its twin, by the integer's id. It is held, so that its id is not reused.
    twins: dict[int, tuple[Array, Array]] = {}

    def twin_of(value: Array) -> Array:
        return twins[id(value)][1] if id(value) in twins else jnp.asarray(value).astype(float)

    def interpret(equation: core.JaxprEqn, values: list[Array]) -> list[Array]:
        name, results = equation.primitive.name, bind(equation, values)
        is_integer = all(jnp.issubdtype(var.aval.dtype, jnp.integer) for var in equation.outvars)
        if name == "convert_element_type" and id(values[0]) in twins:
            if jnp.issubdtype(equation.params["new_dtype"], jnp.inexact):
                return bind(equation, [twin_of(values[0])])
            if is_integer:
                twins[id(results[0])] = results[0], twin_of(values[0])
        elif is_integer and values and (name in _ARITHMETIC | REARRANGING or name in _CHOOSING):
            floats, own = list(values), _CHOOSING.get(name, slice(None))
            floats[own] = map(twin_of, values[own])
            for result, twin in zip(results, bind(equation, floats), strict=True):
                twins[id(result)] = result, twin
        return results

    return function(*arguments, interpret=interpret)
