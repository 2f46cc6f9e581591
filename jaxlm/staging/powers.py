"""Derivatives of roots and fractional powers of zero.

Autodiff turns `(t / tau) ** beta` at t = 0 into 0·∞, although that value does not depend on the
parameters at all. This interpreter gives such a power a finite `slope` instead. A huge one keeps a
zero tangent zero, and makes any other overflow, so that no error goes unseen. Reverse mode needs a
slope of zero.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxlm.staging.program import bind


def with_slope_at_zero(slope: float, equation: core.JaxprEqn, values: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name not in ("pow", "sqrt", "cbrt") or jnp.iscomplexobj(values[0]):
        return bind(equation, values)
    base, *exponent = values
    singular = base == 0
    if exponent:
        # Whole powers are smooth at zero, and negative ones are infinite.
        singular &= (exponent[0] > 0) & (exponent[0] != jnp.round(exponent[0]))
    (smooth,) = bind(equation, [jnp.where(singular, 1, base), *exponent])
    steepest = float(jnp.finfo(smooth.dtype).max)
    at_zero = min(slope, steepest) * (base - lax.stop_gradient(base)) if slope else 0
    return [jnp.where(singular, at_zero, smooth)]
