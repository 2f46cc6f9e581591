"""The patterns of branches, and of calls that have their own rule of differentiation.

Such a rule need not agree with the function's body. So it is traced, and the patterns follow its
tangents.
"""

from collections.abc import Sequence
from dataclasses import replace

from jax.extend import core

from jaxlm.codegen.internals import bind, trace_afresh
from jaxlm.numerics import Array
from jaxlm.tracing.derivatives import push
from jaxlm.tracing.sparsity.analysis import Analysis, Rule, Variable, dense, has_derivative
from jaxlm.tracing.sparsity.sets import Pattern


def _held(variables: Sequence[Variable]) -> list[Variable]:
    return [variable.with_pattern(None) for variable in variables]


def _cond(analysis: Analysis, equation: core.JaxprEqn, operands: list[Variable]) -> list[Pattern]:
    branches, index = equation.params["branches"], analysis.value(operands[0])
    if index is not None:
        branches = [branches[index if 0 <= index < len(branches) else -1]]
    results = [analysis.call(branch, operands[1:]) for branch in branches]
    return [analysis.sets.union(*(r.pattern for r in own)) for own in zip(*results, strict=True)]


def _custom_derivative(
    analysis: Analysis, equation: core.JaxprEqn, operands: list[Variable]
) -> Sequence[Pattern | None]:
    if analysis.on_tangents:
        if "call_jaxpr" not in equation.params:
            return dense(analysis, equation, operands)
        return [result.pattern for result in analysis.call(equation.params["call_jaxpr"], operands)]
    moving = {i: operand for i, operand in enumerate(operands) if operand.pattern is not None}
    wanted = [i for i, var in enumerate(equation.outvars) if has_derivative(var.aval)]

    def tangents(values: list[Array], changes: dict[int, Array]) -> object:
        def call(moved: dict[int, Array]) -> list[Array]:
            results = bind(equation, [moved.get(i, value) for i, value in enumerate(values)])
            return [results[i] for i in wanted]

        is_forward = equation.primitive.name != "custom_vjp_call"
        return push(call, {i: values[i] for i in changes}, changes, is_forward)

    try:
        types = [o.aval for o in operands], {i: o.aval for i, o in moving.items()}
        closed, _ = trace_afresh(tangents, *types)
    except Exception:
        # A rule may refuse some of its arguments; the solve reports it if that matters.
        return dense(analysis, equation, operands)
    results = replace(analysis, on_tangents=True).call(closed, [*_held(operands), *moving.values()])
    patterns = {i: result.pattern for i, result in zip(wanted, results, strict=True)}
    return [patterns.get(i) for i in range(len(equation.outvars))]


def _linear_solve(
    analysis: Analysis, equation: core.JaxprEqn, operands: list[Variable]
) -> list[Pattern | None]:
    """The solution of A x = b changes by A⁻¹(db − dA x)."""
    lengths, jaxprs = equation.params["const_lengths"], equation.params["jaxprs"]
    sides, first = operands[sum(lengths) :], lengths.matvec + lengths.vecmat
    solution = [Variable(side.aval) for side in sides]
    products = analysis.call(jaxprs.matvec, [*operands[: lengths.matvec], *solution])
    changes = [
        Variable(side.aval).with_pattern(analysis.sets.union(side.pattern, product.pattern))
        for side, product in zip(sides, products, strict=True)
    ]
    factors = operands[first : first + lengths.solve]
    factors = factors if analysis.on_tangents else _held(factors)
    results = replace(analysis, on_tangents=True).call(jaxprs.solve, [*factors, *changes])
    return [result.pattern for result in results]


RULES: dict[str, Rule] = {
    **dict.fromkeys(
        ["call_hi_primitive", "custom_jvp_call", "custom_vjp_call"], _custom_derivative
    ),
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
}
