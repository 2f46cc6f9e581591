"""Whether a function is affine in some of its inputs together, and if so its offset and basis.

Each value of the program has a degree in those inputs: 0 if it does not depend on them, 1 if it is
affine in them, and 2 otherwise. A product adds degrees, and a linear primitive keeps the highest.
A primitive that is not listed here counts as nonlinear, so a mistake can only be on the safe side.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxlm.codegen.internals import bind
from jaxlm.numerics import Array, HostArray
from jaxlm.pytrees import PyTree
from jaxlm.tracing.program import REARRANGING, Program, rearranged
from jaxlm.tracing.traced import Traced

_NONLINEAR = 2
# Linear in their floats together. An index or a condition never has degree 1.
_LINEAR = REARRANGING | frozenset(
    """
    add add_any complex conj convert_element_type copy cumsum dynamic_slice dynamic_update_slice fft
    gather imag neg real reduce_sum scatter scatter-add select_n sub
    """.split()
)
_PRODUCTS = frozenset({"mul", "dot_general", "conv_general_dilated"})


def is_affine(function: Traced, is_variable: Sequence[HostArray]) -> bool:
    """`is_variable` flags the entries of the function's first arguments. The rest are constant."""
    degrees = _degrees(function, is_variable)
    return all(degrees[i].max(initial=0) < _NONLINEAR for i in function.computation.program.outputs)


def offset_and_basis(
    function: Traced,
    is_variable: Sequence[HostArray],
    arguments: Callable[[Array], tuple[PyTree, ...]],
    zero: Array,
) -> tuple[PyTree, PyTree]:
    """The value of an affine `function(*arguments(a))` at a = `zero`, and its Jacobian.

    What does not depend on a is computed once, and is not differentiated. A tangent of zero would
    turn into NaN wherever such a part has an infinite slope.
    """
    degrees, results = _degrees(function, is_variable), []

    def record(equation: core.JaxprEqn, values: list[Array]) -> list[Array]:
        results.append(bind(equation, values))
        return results[-1]

    def of_variables(variables: Array) -> PyTree:
        steps = zip(function.computation.program.instructions, results, strict=True)

        def replay(equation: core.JaxprEqn, values: list[Array]) -> list[Array]:
            instruction, recorded = next(steps)
            varies = [degrees[i].any() for i in instruction.outputs]
            fresh = bind(equation, values) if any(varies) else recorded
            return [a if v else b for v, a, b in zip(varies, fresh, recorded, strict=True)]

        return function(*arguments(variables), interpret=replay)

    return function(*arguments(zero), interpret=record), jax.jacfwd(of_variables)(zero)


def _degrees(function: Traced, is_variable: Sequence[HostArray]) -> dict[int, HostArray]:
    """For each register, one degree for all its entries, or one for each."""
    program: Program = function.computation.program
    degrees = dict.fromkeys([*program.literals, *program.inputs], np.array(0))
    first = program.inputs[len(function.constants) :]
    degrees.update(zip(first, (np.asarray(flags, int) for flags in is_variable), strict=False))
    for equation, inputs, outputs in program.instructions:
        found = _degrees_of_results(equation, [degrees[i] for i in inputs])
        degrees.update(zip(outputs, map(np.asarray, found), strict=True))
    return degrees


def _degrees_of_results(equation: core.JaxprEqn, operands: list[HostArray]) -> list[HostArray]:
    name, highest = equation.primitive.name, [int(a.max(initial=0)) for a in operands]
    # Parameters may arrive as one vector, which the function then takes apart.
    if operands and operands[0].ndim:
        if name in ("slice", "squeeze", "reshape"):
            return rearranged(equation, operands[:1])
        if name == "unstack":
            return list(np.moveaxis(operands[0], equation.params["axis"], 0))
    is_inexact = all(jnp.issubdtype(var.aval.dtype, jnp.inexact) for var in equation.outvars)
    if not any(highest):
        degree = 0
    elif is_inexact and name in _PRODUCTS:
        degree = sum(highest)
    elif is_inexact and (name in _LINEAR or (name == "div" and not highest[1])):
        degree = max(highest)
    else:
        degree = _NONLINEAR
    return [np.array(min(degree, _NONLINEAR))] * len(equation.outvars)
