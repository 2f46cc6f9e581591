"""Derivatives that plain autodiff gets wrong, refuses, or computes wastefully.

Autodiff turns `(t / tau) ** beta` at t = 0 into 0·∞, although that value does not depend on the
parameters at all. `with_slope_at_zero` gives such a power a finite slope instead. In forward mode
a huge slope keeps a zero tangent zero, and makes any other overflow, so that no error goes unseen.
Reverse mode needs a slope of zero. It also gets NaN from any value or slope that is not finite, as
in 1 / (1 + c / x) at x = 0 or at a point that is dropped later, so no derivative passes there.

A column of a Jacobian is a tangent pushed from one parameter, with zeros for all the others. A
compiler has to keep the products with those zeros, in case the other factor is not finite.
Dropping them saves most of the work, and gives the derivative's true value.
"""

import numbers
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.flatten_util import ravel_pytree

from jaxlm.codegen.internals import Value, bind, trace_afresh
from jaxlm.numerics import Array, HostArray, dot
from jaxlm.pytrees import PyTree, T, is_inexact, stop_gradient_unless, tree_like
from jaxlm.tracing.program import Interpreter, Program, flatten, rearranged

Function = Callable[[PyTree], PyTree]

# An explicit Jacobian costs one evaluation for each input.
_MOST_EXPLICIT_INPUTS = 1000
# Each of these maps zeros to zeros.
_LINEAR = frozenset(
    """
    add add_any broadcast_in_dim concatenate convert_element_type neg reduce_sum reshape rev slice
    squeeze stack sub transpose
    """.split()
)
# These may have a value or a slope that is not finite.
_NONLINEAR = frozenset(
    """
    abs acos acosh asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt cos cosh digamma div erf
    erf_inv erfc exp exp2 expm1 igamma igammac integer_pow lgamma log log1p logistic mul pow rsqrt
    sin sinh sqrt square tan tanh
    """.split()
)
# These may have an infinite slope at zero.
_ROOTS = frozenset({"pow", "sqrt", "cbrt"})
# Larger constants are not worth searching for zeros.
_MOST_KNOWN_ENTRIES = 64


def push(function: Function, at: PyTree, change: PyTree, forward: bool) -> PyTree:
    """The directional derivative. Without `forward` mode, it is the transpose of the pullback."""
    if forward:
        return jax.jvp(function, (at,), (change,))[1]
    value, pull_back = jax.vjp(function, at)
    return jax.vjp(pull_back, jax.tree.map(jnp.zeros_like, value))[1]((change,))[0]


def columns_of(function: Callable[[Array], T], zero: Array) -> tuple[T, list[T]]:
    """The value at `zero`, and the Jacobian there as separate columns."""
    value, push = jax.linearize(function, zero)
    return value, [push(unit) for unit in np.eye(zero.size, dtype=zero.dtype)]


def push_explicitly(function: Function, at: PyTree, change: PyTree) -> PyTree:
    """`push` by forward mode alone. For few inputs it forms J, which reverse mode can transpose."""
    flat, rebuild = ravel_pytree(at)
    if flat.size > _MOST_EXPLICIT_INPUTS or jnp.iscomplexobj(flat):
        return push(function, at, change, forward=True)
    jacobians = jax.jacfwd(lambda flat: function(rebuild(flat)))(flat)
    return jax.tree.map(lambda j: dot(j, ravel_pytree(change)[0].astype(j.dtype)), jacobians)


def takes_roots(program: Program) -> bool:
    """Whether `with_slope_at_zero` may hide a cusp, as it gives √(x²) a slope of zero at x = 0."""
    return any(each.equation.primitive.name in _ROOTS for each in program.instructions)


def with_slope_at_zero(slope: float, equation: core.JaxprEqn, values: list[Array]) -> list[Array]:
    """An interpreter that gives roots this `slope` at zero: 0 for reverse mode, or else large."""
    name, plain = equation.primitive.name, bind if slope else _held_where_singular
    if name not in _ROOTS or jnp.iscomplexobj(values[0]):
        return plain(equation, values)
    base, *exponent = values
    singular = base == 0
    if exponent:
        # Whole powers are smooth at zero, and negative ones are infinite.
        singular &= (exponent[0] > 0) & (exponent[0] != jnp.round(exponent[0]))
    operands = [jnp.where(singular, 1, base), *exponent]
    is_general = exponent and _known(exponent[0]) is None and exponent[0].dtype == base.dtype
    (smooth,) = [_power(*operands)] if slope == np.inf and is_general else plain(equation, operands)
    steepest = float(jnp.finfo(smooth.dtype).max)
    at_zero = min(slope, steepest) * (base - lax.stop_gradient(base)) if slope else 0
    return [jnp.where(singular, at_zero, smooth)]


@jax.custom_jvp
def _power(base: Array, exponent: Array) -> Array:
    """A power whose derivative reuses its value and logarithm, for a third of the work."""
    return lax.pow(base, exponent)


@_power.defjvp
def _power_change(at: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    (base, exponent), value = at, lax.pow(*at)
    by_base = jnp.where(base == 0, exponent == 1, value / base) * exponent
    by_exponent = jnp.where(base == 0, 0, value * jnp.log(jnp.abs(base)))
    return value, by_base * changes[0] + by_exponent * changes[1]


def _held_where_singular(equation: core.JaxprEqn, values: list[Array]) -> list[Array]:
    """`bind`, which passes no derivative where a value or a slope is not finite."""
    name = equation.primitive.name
    if name not in _NONLINEAR:
        return bind(equation, values)
    still = lax.stop_gradient(values)
    (result,) = bind(equation, still)
    if not is_inexact(result):
        return bind(equation, values)
    is_regular = jnp.isfinite(result)
    if name == "div":
        is_regular &= jnp.isfinite(still[1]) & jnp.isfinite(result / still[1])
    elif name == "pow":
        is_regular &= jnp.isfinite(still[0]) & jnp.isfinite(still[1])
    elif name != "mul":
        is_regular &= jnp.isfinite(still[0]) & _has_finite_slope(equation, still)
    spread: list[Array] = [jnp.broadcast_to(value, result.shape) for value in values]
    results = bind(equation, stop_gradient_unless(is_regular, spread))
    return stop_gradient_unless(is_regular, results)


def _has_finite_slope(equation: core.JaxprEqn, values: list[Array]) -> Array:
    """Whether the derivative with respect to the last operand is finite."""
    last = jnp.asarray(values[-1])
    slope = jax.jvp(lambda a: bind(equation, [*values[:-1], a]), [last], [jnp.ones_like(last)])[1]
    return jnp.isfinite(slope[0])


def _known(value: object) -> np.ndarray | None:
    """A constant's value. A large one counts only if it is broadcast from one number."""
    is_numeric = isinstance(value, numbers.Number) or hasattr(value, "__array__")
    if isinstance(value, jax.Array) or not is_numeric:
        return None
    array = np.asarray(value)
    return array if array.size <= _MOST_KNOWN_ENTRIES or not any(array.strides) else None


def _is_zero(value: np.ndarray | None) -> bool:
    return value is not None and not (value.any() if any(value.strides) else value.flat[:1].any())


def fold(equation: core.JaxprEqn, values: Sequence[Value]) -> list[Value | HostArray] | None:
    """The equation's results, if they follow from its constant operands alone."""
    name, params = equation.primitive.name, equation.params
    known = [_known(value) for value in values]
    zero = [_is_zero(value) for value in known]
    if len(equation.outvars) == 1 and any(zero):
        result = equation.outvars[0].aval
        if (
            name in ("mul", "dot_general")
            or (name in ("div", "dynamic_slice") and zero[0])
            or (name == "select_n" and all(zero[1:]))
            or (name in _LINEAR and all(zero))
        ):
            return [np.broadcast_to(np.zeros((), result.dtype), result.shape)]
        if name in ("add", "add_any") or (name == "sub" and zero[1]):
            other = 0 if zero[1] else 1
            if equation.invars[other].aval.shape == result.shape:
                return [values[other]]
    if len(known) != 1 or (only := known[0]) is None:
        return None
    if name in ("slice", "squeeze") or (name == "reshape" and params["dimensions"] is None):
        return [*rearranged(equation, [only])]
    if name == "unstack":
        return [np.asarray(row) for row in np.moveaxis(only, params["axis"], 0)]
    return None


def without_zero_terms(
    function: Callable[..., T], *arguments: object, interpret: Interpreter[Array] = bind
) -> T:
    """Call `function`, and leave out the operations whose results `fold` knows."""
    closed, result = trace_afresh(function, *arguments)
    program, constants = flatten(closed)
    values = [*constants, *jax.tree.leaves(arguments)]

    def folded(equation: core.JaxprEqn, operands: list[Array]) -> list[Array]:
        return list(fold(equation, operands) or interpret(equation, operands))

    return tree_like(result, program.run(values, folded))
