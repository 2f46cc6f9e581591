"""A user's function as a pytree: its computation is structure, and all that it closed over is data.

Tracing on every call sees today's globals. Comparing computations, not function objects, lets a
lambda made anew reuse compiled code. And closed-over arrays, being leaves, receive derivatives.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import jax
import numpy as np

from jaxlm.pytrees import PyTree, pytree, static
from jaxlm.staging.constants import refresh
from jaxlm.staging.fingerprint import fingerprint
from jaxlm.staging.program import (
    Interpreter,
    Program,
    bind,
    equations_within,
    flatten,
    trace_afresh,
)


class Computation:
    """A program with the structure and types of its result. Equal ones are one object."""

    def __init__(self, program: Program, result: PyTree) -> None:
        self.program = program
        self.result = result
        self.tree = jax.tree.structure(result)

    @cached_property
    def work(self) -> float:
        """About how many numbers one evaluation reads and writes. A loop may make it any."""
        if self.primitives & {"scan", "while"}:
            return math.inf
        equations = (e for step in self.program.instructions for e in equations_within(step[0]))
        return sum(math.prod(a.aval.shape) for e in equations for a in (*e.invars, *e.outvars))

    @cached_property
    def primitives(self) -> frozenset[str]:
        return frozenset(
            equation.primitive.name
            for instruction in self.program.instructions
            for equation in equations_within(instruction.equation)
        )


# The cache of compiled code keeps these alive.
_LIVE: WeakValueDictionary[Hashable, Computation] = WeakValueDictionary()


@pytree
class Traced:
    constants: tuple[Any, ...]
    computation: Computation = static()

    def __call__(self, *arguments: PyTree, interpret: Interpreter = bind) -> PyTree:
        values = [*self.constants, *jax.tree.leaves(arguments)]
        return self.computation.tree.unflatten(self.computation.program.run(values, interpret))


def trace(function: Callable[..., PyTree], *examples: PyTree) -> Traced:
    # The program will run on one device of a mesh, whichever mesh the caller has set.
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        closed, result = trace_afresh(function, *examples)
    program, constants = flatten(closed)
    del closed
    refresh(constants)
    lifted = _liftable_literals(program)
    program = replace(
        program,
        inputs=(*lifted, *program.inputs),
        literals={i: value for i, value in program.literals.items() if i not in lifted},
    )
    leaves, tree = jax.tree.flatten(result)
    types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    computation = _LIVE.setdefault(
        (fingerprint(program), tree, types), Computation(program, result)
    )
    return Traced((*lifted.values(), *constants), computation)


def _liftable_literals(program: Program) -> dict[int, Any]:
    """Scalars become data too, apart from exponents, for which the compiler has shortcuts."""
    exponents = {
        inputs[1]
        for equation, inputs, _ in program.instructions
        if equation.primitive.name == "pow"
    }
    return {
        i: value
        for i, value in program.literals.items()
        if i not in exponents and np.asarray(value).dtype.kind in "fc"
    }
