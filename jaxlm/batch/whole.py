"""A small solve as one function on a CPU, where dispatching its operations is most of its time.

Nothing in such a function can call a library, so our factorizations are swapped for loops. A
program with any other primitive that `fuse` does not know, or with an array large enough for XLA
to hand it to a library, runs as it is. So does one under `vmap`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core

from jaxlm.batch import fuse
from jaxlm.linear import loops
from jaxlm.pytrees import PyTree

# By their names in `linear.qr`.
_LOOPS: dict[str, Callable[..., Any]] = {
    "jaxlm_triangle": loops.triangle,
    "jaxlm_span": loops.span,
    "jaxlm_svd": loops.svd,
}
_SUPPORTED = fuse.SUPPORTED | frozenset(
    """
    argmax argmin cond custom_jvp_call dot_general jit reduce reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum
    """.split()
)
# JAX 0.10 hands a sum of so many terms to a library.
_LARGE = 4096
# For wider matrices, LAPACK is faster than the loops.
_MOST_COLUMNS = 12


def as_whole(function: Callable[[PyTree], PyTree], argument: PyTree) -> PyTree:
    leaves, tree = jax.tree.flatten(argument)
    plain = jax.jit(lambda *leaves: function(tree.unflatten(leaves)))
    traced = plain.trace(*leaves)
    if not fuse.is_available() or not all(map(_is_supported, traced.jaxpr.eqns)):
        return plain(*leaves)

    def on_cpu(*leaves: Any) -> PyTree:
        run = core.jaxpr_as_fun(_with_loops(traced.jaxpr))
        results = fuse.as_one_function(lambda values: run(*values), leaves)
        return jax.tree.structure(traced.out_info).unflatten(results)

    @jax.custom_batching.custom_vmap
    def solve(*leaves: Any) -> PyTree:
        return lax.platform_dependent(*leaves, cpu=on_cpu, default=plain)

    @solve.def_vmap
    def _(size: int, is_mapped: Sequence[bool], *leaves: Any) -> tuple[PyTree, PyTree]:
        results = jax.vmap(plain, [0 if mapped else None for mapped in is_mapped])(*leaves)
        return results, jax.tree.map(lambda _: True, results)

    return solve(*leaves)


def _is_supported(equation: core.JaxprEqn) -> bool:
    if _loop_for(equation):
        matrix: Any = equation.invars[0].aval
        return matrix.size < _LARGE and matrix.shape[1] <= _MOST_COLUMNS
    inner = (each for jaxpr in core.jaxprs_in_params(equation.params) for each in jaxpr.eqns)
    return (
        equation.primitive.name in _SUPPORTED
        and fuse.has_plain_operands(equation)
        and _terms(equation) < _LARGE
        and all(map(_is_supported, inner))
    )


def _terms(equation: core.JaxprEqn) -> int:
    shapes = [atom.aval.shape for atom in (*equation.invars, *equation.outvars)]
    if equation.primitive.name == "dot_general":
        summed = equation.params["dimension_numbers"][0][0]
        shapes.append((*shapes[-1], *(shapes[0][axis] for axis in summed)))
    return max(map(math.prod, shapes), default=0)


def _loop_for(equation: core.JaxprEqn) -> Callable[..., Any] | None:
    return _LOOPS.get(equation.params["name"]) if equation.primitive.name == "jit" else None


def _with_loops(value: Any) -> Any:
    """A program, or any other parameter of an equation, with the factorizations swapped."""
    if isinstance(value, core.Jaxpr):
        equations = list(map(_swapped, value.eqns))
        is_same = all(a is b for a, b in zip(equations, value.eqns, strict=True))
        return value if is_same else value.replace(eqns=equations)
    if isinstance(value, core.ClosedJaxpr):
        jaxpr = _with_loops(value.jaxpr)
        return value if jaxpr is value.jaxpr else value.replace(jaxpr=jaxpr)
    return value


def _swapped(equation: core.JaxprEqn) -> core.JaxprEqn:
    params = {name: _with_loops(value) for name, value in equation.params.items()}
    if loop := _loop_for(equation):
        params["jaxpr"] = jax.jit(loop).trace(*(atom.aval for atom in equation.invars)).jaxpr
    is_same = all(value is equation.params[name] for name, value in params.items())
    return equation if is_same else equation.replace(params=params)
