"""A hashable value that is equal for two programs only if they compute the same thing.

Whatever cannot be compared by value is compared by identity, which costs a compilation
but never gives a stale result.
"""

import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxlm.staging.program import Program, bind, flatten

# Custom rules are compared through their own traces, up to the order that a Hessian needs.
_RULE_DEPTH = 2


class _Identity:
    """Holds its object, so that the id cannot be reused."""

    def __init__(self, held: object) -> None:
        self.held = held

    def __hash__(self) -> int:
        return id(self.held)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.held is self.held


def fingerprint(program: Program, depth: int = _RULE_DEPTH) -> Hashable:
    literals = tuple((i, _of_value(value, depth)) for i, value in program.literals.items())
    instructions = tuple(
        (_of_equation(equation, depth), inputs, outputs)
        for equation, inputs, outputs in program.instructions
    )
    return program.inputs, literals, instructions, program.outputs


def _of_equation(equation: core.JaxprEqn, depth: int) -> Hashable:
    types = tuple(atom.aval for atom in equation.invars)
    if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
        body = _of_value(equation.params["call_jaxpr"], 0)
        return equation.primitive, types, body, _of_rule(equation, depth - 1) if depth else None
    return equation.primitive, types, _of_value(equation.params, depth)


def _of_rule(equation: core.JaxprEqn, depth: int) -> Hashable:
    """A custom derivative is a Python function, which may read globals of its own."""
    examples = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    varying = [
        i
        for i, example in enumerate(examples)
        if i >= equation.params["num_consts"] and jnp.issubdtype(example.dtype, jnp.inexact)
    ]

    def derivative(values: list[Any]) -> Any:
        def call(moved: dict[int, Any]) -> list[Any]:
            results = bind(equation, [moved.get(i, value) for i, value in enumerate(values)])
            return [r for r in results if jnp.issubdtype(r.dtype, jnp.inexact)]

        at = {i: values[i] for i in varying}
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, (at,), (at,))
        results, pull = jax.vjp(call, at)
        return results, pull(results)

    try:
        return _of_value(jax.make_jaxpr(derivative)(examples), depth)
    except Exception:
        # A rule may refuse some of its arguments; the solve reports it if that matters.
        return _Identity(equation)


def _of_value(value: Any, depth: int) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        program, constants = flatten(value)
        return fingerprint(program, depth), _of_value(constants, depth)
    if isinstance(value, dict):
        return tuple((name, _of_value(item, depth)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(_of_value(item, depth) for item in value)
    if isinstance(value, jax.core.Tracer):
        return _Identity(value)
    if isinstance(value, float | complex):
        return repr(value), getattr(value, "dtype", None)
    if hasattr(value, "__array__") and not isinstance(value, type):
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
            return _Identity(value)
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value
