"""The firmware's solve as a pure function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.codegen.cache import compiled
from jaxlm.compat.contexthub import rules
from jaxlm.compat.contexthub.params import LmParams, LmStatus, as_float32, as_stored, fits_buffers
from jaxlm.core import iteration
from jaxlm.inputs.arrays import Precision
from jaxlm.numerics import Array
from jaxlm.tracing.traced import Traced, trace

Function = Callable[[Array, Any], Any]


class LmResult(NamedTuple):
    """What `lm_solve` returns. `status` holds the integers of `LmStatus`."""

    state: Any
    status: Any
    num_iter: Any


def lm_solve(
    func: Function,
    params: LmParams,
    initial_state: Any,
    f_data: Any = None,
    *,
    jacobian: Function | None = None,
) -> LmResult:
    """Solve as `lm_solver_solve` does, in a form that `jit`, `vmap` and `export` can take.

    `func(state, f_data)` returns the residual and is written in JAX. `jacobian(state, f_data)`
    returns an M×N or flat row-major Jacobian; the default is the exact one. A problem beyond the
    size limits gets `INVALID_DATA_DIMENSIONS`, with its initial state.

    >>> params = LmParams(30, 1e-4, 1e-5, 1e-7)
    >>> root = lambda square: lm_solve(lambda x, a: x**2 - a, params, jnp.ones(1), square)
    >>> jax.vmap(root)(jnp.array([4.0, 9.0])).state.round(4).tolist()
    [[2.0], [3.0]]
    """
    start, params = as_float32(initial_state, "initial_state"), as_stored(params)
    if start.ndim != 1 or not start.size:
        raise ValueError(
            f"initial_state has shape {start.shape}. Give one vector, and use jax.vmap for many."
        )
    precision = Precision.of([start], (initial_state, f_data))
    residual = _traced(func, "func", start, f_data)
    rows, size = residual.computation.result.size, start.size
    if not fits_buffers(size, rows):
        refusal = LmResult(start, np.int32(LmStatus.INVALID_DATA_DIMENSIONS), np.int32(0))
        return precision.deliver(refusal)
    slopes = None if jacobian is None else _traced(jacobian, "jacobian", start, f_data)
    if slopes and (shape := slopes.computation.result.shape) not in ((rows, size), (rows * size,)):
        raise ValueError(f"jacobian returned shape {shape}. Return {(rows, size)}, or that flat.")
    return precision.deliver(_solve(residual, slopes, params, start))


def _traced(function: Function, name: str, start: Any, f_data: Any) -> Traced:
    if not callable(function):
        raise TypeError(f"{name} is not callable. Give {name}(state, f_data).")
    try:
        return trace(lambda x: as_float32(function(x, f_data), f"What {name} returns"), start)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"JAX cannot trace {name}. Write it with jax.numpy, or use lm_solver_solve."
        ) from error


@compiled
def _solve(residual: Traced, slopes: Traced | None, params: LmParams, start: Array) -> LmResult:
    def evaluate(state: Array) -> rules.Model:
        values, jacobian = jnp.ravel(residual(state)), (slopes or jax.jacfwd(residual))(state)
        # The firmware sees both only once they are stored, and rounded.
        stored = lax.optimization_barrier((values, jacobian.reshape(values.size, start.size)))
        return rules.Model.of(state, *stored)

    method = rules.firmware_method(params)
    begun = iteration.init(method, evaluate(start))
    return LmResult(*rules.outcome(iteration.run(method, begun, lambda x, _: evaluate(x.state))))
