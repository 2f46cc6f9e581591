"""The interpreter that carries patterns, and what is known of values, through a jaxpr."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxlm.codegen.internals import trace_afresh
from jaxlm.numerics import Array, HostArray
from jaxlm.tracing.program import Program, flatten
from jaxlm.tracing.sparsity import known
from jaxlm.tracing.sparsity.sets import EMPTY, ColumnSets, Pattern, without_repeats

# A factor is worth compiling to find its zeros if without them each column has this many entries.
_MANY_ENTRIES_PER_COLUMN = 64


class Variable(NamedTuple):
    aval: jax.core.ShapedArray
    pattern: Pattern | None = None  # of its shape, or None if it has no derivative
    known: "known.Known | None" = None
    # The arrays that were joined along the last axis to make it. Some may be known if it is not.
    pieces: tuple["Variable", ...] = ()

    def pattern_or_empty(self) -> Pattern:
        return np.broadcast_to(EMPTY, self.aval.shape) if self.pattern is None else self.pattern

    def with_pattern(self, pattern: Pattern | None) -> "Variable":
        """The pattern is broadcast to the variable's shape."""
        if pattern is None or not has_derivative(self.aval) or not without_repeats(pattern).any():
            return self._replace(pattern=None)
        return self._replace(pattern=np.broadcast_to(pattern, self.aval.shape))


# The patterns of an equation's results. It is applied only if some operand has a pattern.
Rule: TypeAlias = Callable[["Analysis", core.JaxprEqn, list[Variable]], Sequence[Pattern | None]]


class HiddenStateError(Exception):
    """An equation takes a mutable array or the like, through which anything may pass."""

    def __init__(self, equation: core.JaxprEqn) -> None:
        self.equation = equation


def has_derivative(aval: jax.core.ShapedArray) -> bool:
    return bool(jnp.issubdtype(aval.dtype, jnp.inexact) and aval.size)


def constant(value: Array) -> Variable:
    aval = jax.typeof(value)
    return Variable(aval, known=known.given(value, aval))


def dense(analysis: "Analysis", equation: core.JaxprEqn, operands: list[Variable]) -> list[Pattern]:
    """The rule for what is not understood."""
    return [analysis.sets.union_of_all(*(o.pattern for o in operands))] * len(equation.outvars)


@dataclass(frozen=True)
class Analysis:
    rules: Mapping[str, Rule]
    sets: ColumnSets
    read: set[Hashable]  # the sources of the known values that have shaped a pattern
    # Within a rule of differentiation, patterns belong to tangents and follow their values.
    on_tangents: bool = False

    def value(self, variable: Variable) -> HostArray | None:
        """The value if it is known, which then counts as read."""
        if variable.known is None:
            return None
        self.read.update(variable.known.sources)
        return variable.known.value()

    def sparse_support(self, factor: Variable, entries: int) -> HostArray | None:
        """Where a known array is nonzero, if most of it is zero. It then counts as read.

        Weights and data thus leave a pattern valid for other values. `entries` is the size of the
        pattern that the zeros could thin out.
        """
        if factor.known is None or not factor.aval.shape:
            return None
        value = factor.known.estimate(entries > _MANY_ENTRIES_PER_COLUMN * self.sets.columns)
        if value is None or 2 * np.count_nonzero(few := without_repeats(value)) >= few.size:
            return None
        self.read.update(factor.known.sources)
        return np.broadcast_to(few != 0, value.shape)

    def apply(
        self, function: Callable[..., object], arguments: Sequence[Variable]
    ) -> list[Variable]:
        """The leaves of what a function of JAX returns."""
        return self.call(trace_afresh(function, *(a.aval for a in arguments))[0], arguments)

    def call(
        self, jaxpr: core.ClosedJaxpr | core.Jaxpr, arguments: Sequence[Variable]
    ) -> list[Variable]:
        closed = jaxpr if isinstance(jaxpr, core.ClosedJaxpr) else core.ClosedJaxpr(jaxpr, ())
        program, constants = flatten(closed)
        return self.run(program, [*map(constant, constants), *arguments])

    def run(self, program: Program, arguments: Sequence[Variable]) -> list[Variable]:
        """Unlike `Program.run`, this frees each register after its last use."""
        registers = {i: constant(value) for i, value in program.literals.items()}
        registers.update(zip(program.inputs, arguments, strict=True))
        last_use = {i: step for step in program.instructions for i in step.inputs}
        for step in program.instructions:
            results = self._results(step.equation, [registers[i] for i in step.inputs])
            registers.update(zip(step.outputs, results, strict=True))
            for i in set(step.inputs).difference(program.outputs):
                if last_use[i] is step:
                    del registers[i]
        return [registers[i] for i in program.outputs]

    def _results(self, equation: core.JaxprEqn, operands: list[Variable]) -> list[Variable]:
        name, avals = equation.primitive.name, [var.aval for var in equation.outvars]
        if not all(isinstance(a, jax.core.ShapedArray) for a in avals + [o.aval for o in operands]):
            raise HiddenStateError(equation)
        if name in ("remat2", "checkpoint"):
            return self.call(equation.params["jaxpr"], operands)
        values = [operand.known for operand in operands if operand.known is not None]
        if len(values) == len(operands) and known.is_determined(equation):
            return [Variable(k.aval, known=k) for k in known.results_of(equation, values)]
        moving = [operand.aval for operand in operands if operand.pattern is not None]
        if moving and any(map(has_derivative, avals)):
            self.sets.equations.append(equation)
            is_huge = any(aval.size > self.sets.most_work for aval in avals + moving)
            patterns = (dense if is_huge else self.rules.get(name, dense))(self, equation, operands)
            return [Variable(a).with_pattern(p) for a, p in zip(avals, patterns, strict=True)]
        if name == "concatenate" and equation.params["dimension"] == avals[0].ndim - 1:
            return [Variable(avals[0], pieces=tuple(operands))]
        return list(map(Variable, avals))
