"""Derivatives of roots and fractional powers of zero.

Autodiff turns `(t / tau) ** beta` at t = 0 into 0·∞, although that value does not depend on the
parameters at all. This interpreter treats such a power as a constant.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxlm.staging.program import bind


def constant_at_zero(equation: core.JaxprEqn, values: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name not in ("pow", "sqrt", "cbrt") or jnp.iscomplexobj(values[0]):
        return bind(equation, values)
    base, *exponent = values
    singular = base == 0
    if exponent:
        # Whole powers are smooth at zero.
        singular &= exponent[0] != jnp.round(exponent[0])
    (smooth,) = bind(equation, [jnp.where(singular, 1, base), *exponent])
    (exact,) = bind(equation, [lax.stop_gradient(value) for value in values])
    return [jnp.where(singular, exact, smooth)]
