"""How far rounding moves the result of a traced function.

Products and most functions keep relative errors small. Digits are lost where terms cancel, or
where a value passes through a narrower type. So an error of one rounding unit of the operands
is injected at each sum and conversion that depends on the parameters, and forward-mode
differentiation carries it to the result.
"""

import itertools

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxlm.codegen.internals import bind
from jaxlm.numerics import Array, epsilon
from jaxlm.pytrees import PyTree, is_inexact
from jaxlm.tracing.traced import Traced

# The weights differ, so that injected errors do not cancel exactly.
_WEIGHTS = (0.53, -0.79, 0.61, 0.97, -0.43, -0.71, 0.89)


@jax.custom_jvp
def _plus_nothing(value: Array, zero: Array) -> Array:
    """`value + zero`, as `value` itself, so that XLA merges it with the plain evaluation."""
    return value


_plus_nothing.defjvp(lambda primals, tangents: (primals[0], tangents[0] + tangents[1]))


def with_rounding(function: Traced, amount: Array, parameters: PyTree, *data: PyTree) -> PyTree:
    """Evaluate `function` with `amount` rounding units of error, to be differentiated at 0."""
    # The values that depend on the parameters, by id. They are held, so that no id is reused.
    varying = {id(leaf): leaf for leaf in jax.tree.leaves(parameters)}
    weights = itertools.cycle(_WEIGHTS)

    def disturb(value: Array, error: Array) -> Array:
        error = jax.lax.stop_gradient(jnp.where(jnp.isfinite(error), error, 0))
        return _plus_nothing(value, (next(weights) * amount * error).astype(value.dtype))

    def interpret(equation: core.JaxprEqn, values: list[Array]) -> list[Array]:
        results = bind(equation, values)
        if not any(id(value) in varying for value in values):
            return results
        loses_digits = equation.primitive.name in ("add", "sub", "convert_element_type")
        if loses_digits and all(map(is_inexact, values + results)):
            unit = max(epsilon(jnp.asarray(value)) for value in (*values, *results))
            size = jnp.maximum(jnp.abs(values[0]), jnp.abs(values[-1]))
            results = [disturb(results[0], unit * size)]
        varying.update((id(result), result) for result in results)
        return results

    results = function(parameters, *data, interpret=interpret)
    return jax.tree.map(
        lambda r: disturb(r, epsilon(r) * jnp.abs(r)) if is_inexact(r) else r, results
    )
