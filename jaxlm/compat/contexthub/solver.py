"""The firmware's solve behind two interfaces.

In the C interface, a callback fills fixed buffers and the answer is written in place. What C would
take on trust is checked: pointers, and the sizes behind them. `lm_solve` is a pure function.
"""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from jaxlm.codegen.cache import compiled
from jaxlm.compat.contexthub import rules
from jaxlm.compat.contexthub.rules import LmParams, LmStatus, dot
from jaxlm.core import iteration
from jaxlm.inputs.arrays import Precision, as_array, is_concrete
from jaxlm.numerics import Array, HostArray, ignore_fp_errors, int32, with_callers_warnings
from jaxlm.tracing.traced import Traced, trace

# The sizes of the firmware's buffers.
MAX_LM_STATE_DIMENSION = 10
MAX_LM_MEAS_DIMENSION = 50

# The second argument of both is the user's `f_data`.
Callback = Callable[[HostArray, Any, HostArray, HostArray | None], object]
Function = Callable[[Array, Any], ArrayLike]


def _zeros(size: int) -> Callable[[], HostArray]:
    return lambda: np.zeros(size, np.float32)


@dataclass(frozen=True, eq=False, repr=False)
class LmData:
    """The workspace. A callback gets views of these buffers, cut to the problem's size.

    >>> LmData().jacobian.shape
    (500,)
    """

    residual: HostArray = field(default_factory=_zeros(MAX_LM_MEAS_DIMENSION), init=False)
    residual_new: HostArray = field(default_factory=_zeros(MAX_LM_MEAS_DIMENSION), init=False)
    jacobian: HostArray = field(
        default_factory=_zeros(MAX_LM_MEAS_DIMENSION * MAX_LM_STATE_DIMENSION), init=False
    )


@dataclass(eq=False, slots=True)
class LmSolver:
    """A solver, which `lm_solver_init` and then `lm_solver_set_data` make ready.

    >>> LmSolver().num_iter
    0
    """

    params: LmParams | None = None
    func: Callback | None = None
    num_iter: int = 0
    data: LmData | None = None


def lm_solver_init(solver: LmSolver, params: LmParams, func: Callback) -> None:
    """Copy `params`, store `func`, zero `num_iter` and detach any workspace.

    `func(state, f_data, residual, jacobian)` fills `residual` and, unless it is None, the flat
    row-major `jacobian`. See `lm_solver_solve` for an example.
    """
    _require(solver=solver, params=params, func=func)
    if not callable(func):
        raise TypeError("func is not callable. Give func(state, f_data, residual, jacobian).")
    solver.params, solver.func, solver.num_iter, solver.data = _as_stored(params), func, 0, None


def lm_solver_set_data(solver: LmSolver, data: LmData) -> None:
    """Attach the workspace, after `lm_solver_init`. See `lm_solver_solve` for an example."""
    _require(solver=solver, data=data)
    if not isinstance(data, LmData):
        raise TypeError(f"data is {data!r}. Give LmData(); your own data go in f_data.")
    solver.data = data


def lm_solver_destroy(solver: LmSolver) -> None:
    """Has no effect, as in the firmware.

    >>> lm_solver_destroy(LmSolver())
    """


def lm_solver_solve(
    solver: LmSolver,
    initial_state: ArrayLike,
    f_data: object,
    state_dim: int,
    meas_dim: int,
    state: Any,
) -> LmStatus:
    """Write the estimate into `state`, set `solver.num_iter` and return the status.

    >>> def func(state, target, residual, jacobian):
    ...     residual[0] = state[0] ** 2 - target
    ...     if jacobian is not None:
    ...         jacobian[0] = 2 * state[0]
    >>> solver, state = LmSolver(), np.zeros(1, np.float32)
    >>> lm_solver_init(solver, LmParams(30, 1e-4, 1e-5, 1e-7), func)
    >>> lm_solver_set_data(solver, LmData())
    >>> lm_solver_solve(solver, [1.0], 9.0, 1, 1, state).name, state
    ('GRADIENT_SUFFICIENTLY_SMALL', array([3.], dtype=float32))
    """
    _require(solver=solver, initial_state=initial_state, state=state)
    if solver.params is None or solver.func is None:
        raise NullArgumentError("The solver is not initialised. Call lm_solver_init first.")
    if solver.data is None:
        raise NullArgumentError("The solver has no workspace. Call lm_solver_set_data after init.")
    _check_dimensions(state_dim, meas_dim)
    if not _fits_buffers(state_dim, meas_dim):
        return LmStatus.INVALID_DATA_DIMENSIONS
    start = _first_entries(initial_state, state_dim, "initial_state")
    _check_output(state, state_dim)

    problem = _CallbackSolve(solver.func, f_data, solver.data, state_dim, meas_dim)
    estimate, status, num_iter = problem.solve(_as_stored(solver.params), start)
    for i, value in enumerate(estimate.tolist()):
        state[i] = value
    solver.num_iter = int(num_iter)
    return LmStatus(int(status))


@ignore_fp_errors
def compute_gain_ratio(
    residual: ArrayLike,
    residual_new: ArrayLike,
    step: ArrayLike,
    gradient: ArrayLike,
    damping_factor: float,
    state_dim: int,
    meas_dim: int,
) -> np.float32:
    """The firmware's gain ratio, which is twice the textbook's. `gradient` is −Jᵀf.

    >>> float(compute_gain_ratio([1.0], [0.0], [-1.0], [-1.0], 0.0, 1, 1))
    2.0
    """
    _require(residual=residual, residual_new=residual_new, step=step, gradient=gradient)
    _check_dimensions(state_dim, meas_dim)
    before = _first_entries(residual, meas_dim, "residual")
    after = _first_entries(residual_new, meas_dim, "residual_new")
    ratio = rules.gain_ratio(
        dot(before, before),
        dot(after, after),
        _first_entries(step, state_dim, "step"),
        _first_entries(gradient, state_dim, "gradient"),
        np.array(damping_factor, np.float32),
    )
    return np.float32(ratio.item())


class _CallbackSolve:
    """Calls the callback exactly when the firmware would."""

    def __init__(self, func: Callback, f_data: object, data: LmData, size: int, rows: int) -> None:
        self.func, self.f_data, self.shape = with_callers_warnings(func), f_data, (rows, size)
        self.residual, self.residual_new = data.residual[:rows], data.residual_new[:rows]
        self.jacobian = data.jacobian[: rows * size]
        # Entries that a callback leaves alone must not depend on an earlier solve.
        self.residual[:] = self.residual_new[:] = self.jacobian[:] = 0

    @ignore_fp_errors
    def solve(self, params: LmParams, start: Array) -> tuple[Array, Array, Array]:
        method = rules.firmware_method(params)
        state = iteration.init(method, self._linearize(start))
        while state.running:
            state = iteration.step(method, state, partial(self._evaluate, state.damping.mu))
        return rules.outcome(state)

    def _linearize(self, state: Array) -> rules.Model:
        self.func(np.array(state), self.f_data, self.residual, self.jacobian)
        return rules.Model.of(state, self.residual, self.jacobian.reshape(self.shape))

    def _evaluate(self, mu: Array, x: rules.Proposal, current: rules.Model) -> rules.Model:
        if x.status:
            return current
        self.func(np.array(x.state), self.f_data, self.residual_new, None)
        tried = dot(self.residual_new, self.residual_new)
        gains = rules.gain_ratio(current.squares, tried, x.step, current.gradient, mu) > 0
        return (self._linearize(x.state) if gains else current)._replace(tried=tried)


class LmResult(NamedTuple):
    """What `lm_solve` returns. `status` holds the integers of `LmStatus`."""

    state: Array
    status: Array
    num_iter: Array


def lm_solve(
    func: Function,
    params: LmParams,
    initial_state: ArrayLike,
    f_data: object = None,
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
    start, params = _as_float32(initial_state, "initial_state"), _as_stored(params)
    if start.ndim != 1 or not start.size:
        raise ValueError(
            f"initial_state has shape {start.shape}. Give one vector, and use jax.vmap for many."
        )
    precision = Precision.of([start], (initial_state, f_data))
    residual = _traced(func, "func", start, f_data)
    rows, size = residual.computation.result.size, start.size
    if not _fits_buffers(size, rows):
        refusal = LmResult(start, int32(LmStatus.INVALID_DATA_DIMENSIONS), int32(0))
        return precision.deliver(refusal)
    given = None if jacobian is None else _traced(jacobian, "jacobian", start, f_data)
    if given and (shape := given.computation.result.shape) not in ((rows, size), (rows * size,)):
        raise ValueError(f"jacobian returned shape {shape}. Return {(rows, size)}, or that flat.")
    return precision.deliver(_solve(residual, given, params, start))


def _traced(function: Function, name: str, start: Array, f_data: object) -> Traced:
    if not callable(function):
        raise TypeError(f"{name} is not callable. Give {name}(state, f_data).")
    try:
        return trace(lambda x: _as_float32(function(x, f_data), f"What {name} returns"), start)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"JAX cannot trace {name}. Write it with jax.numpy, or use lm_solver_solve."
        ) from error


@compiled
def _solve(residual: Traced, given: Traced | None, params: LmParams, start: Array) -> LmResult:
    def evaluate(state: Array) -> rules.Model:
        values, jacobian = jnp.ravel(residual(state)), (given or jax.jacfwd(residual))(state)
        # The firmware sees both only once they are stored, and rounded.
        stored = lax.optimization_barrier((values, jacobian.reshape(values.size, start.size)))
        return rules.Model.of(state, *stored)

    method = rules.firmware_method(params)
    begun = iteration.init(method, evaluate(start))
    return LmResult(*rules.outcome(iteration.run(method, begun, lambda x, _: evaluate(x.state))))


class NullArgumentError(AssertionError, ValueError):
    """Where the firmware would fail an assertion."""


def _require(**arguments: object) -> None:
    for name, value in arguments.items():
        if value is None:
            raise NullArgumentError(f"{name} is None. Only f_data may be.")


def _check_dimensions(state_dim: object, meas_dim: object) -> None:
    for name, value, least in ("state_dim", state_dim, 1), ("meas_dim", meas_dim, 0):
        if not isinstance(value, numbers.Integral) or int(value) < least:
            raise ValueError(f"{name} is {value!r}. Use an integer of at least {least}.")


def _first_entries(value: ArrayLike, size: int, name: str) -> HostArray:
    array = np.asarray(_as_float32(value, name))
    if array.ndim != 1 or len(array) < size:
        raise ValueError(
            f"{name} has shape {array.shape}. Give a vector of {size} or more numbers."
        )
    return array[:size]


def _check_output(state: object, size: int) -> None:
    view = np.asarray(state)
    is_writable = isinstance(state, list) or (
        hasattr(state, "__setitem__") and view.flags.writeable and view.dtype.kind == "f"
    )
    if not is_writable or view.ndim != 1 or len(view) < size:
        raise ValueError(
            f"state receives the answer, so it must be a writable vector of {size} or more "
            f"floats. Give np.zeros({size}, np.float32)."
        )


def _fits_buffers(state_dim: int, meas_dim: int) -> bool:
    return state_dim <= MAX_LM_STATE_DIMENSION and meas_dim <= MAX_LM_MEAS_DIMENSION


@ignore_fp_errors
def _as_float32(value: object, name: str) -> Array:
    if value is None:
        raise TypeError(f"{name} is None. Give numbers.")
    array: Array = as_array(value, name)
    if array.dtype.kind == "c":
        raise TypeError(
            f"{name} is complex. Give its real and imaginary parts as separate entries."
        )
    return array.astype(np.float32)


def _as_stored(params: LmParams) -> LmParams:
    """A checked copy in the firmware's types: one uint32 and three float32."""
    if not isinstance(params, LmParams):
        raise TypeError(f"params is a {type(params).__name__}. Give an LmParams.")

    def number(name: str) -> Array:
        value = _as_float32(getattr(params, name), f"params.{name}")
        if value.ndim:
            raise ValueError(
                f"params.{name} has shape {value.shape}. Give one number, or use vmap."
            )
        return np.asarray(value)[()] if is_concrete(value) else value

    return LmParams(
        max_iterations=_as_count(params.max_iterations),
        initial_u_scale=number("initial_u_scale"),
        gradient_threshold=number("gradient_threshold"),
        relative_step_threshold=number("relative_step_threshold"),
    )


def _as_count(value: object) -> Array:
    count = as_array(value, "params.max_iterations")
    if count.ndim == 0 and not is_concrete(count):
        return jnp.maximum(count, 0).astype(np.uint32)
    if count.ndim or not (0 <= float(count) < 2**32 and float(count).is_integer()):
        raise ValueError(f"params.max_iterations is {value!r}. Use an integer from 0 to 2**32 - 1.")
    return np.array(int(count), np.uint32)[()]
