"""The C interface: a callback fills fixed buffers, and the answer is written in place.

What C would take on trust is checked: pointers, and the sizes behind them.
"""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from jaxlm.compat.contexthub import rules
from jaxlm.compat.contexthub.params import (
    MAX_LM_MEAS_DIMENSION,
    MAX_LM_STATE_DIMENSION,
    LmParams,
    LmStatus,
    as_float32,
    as_stored,
    fits_buffers,
)
from jaxlm.compat.contexthub.rules import dot
from jaxlm.core import iteration
from jaxlm.numerics import Array, ignore_fp_errors, with_callers_warnings

Callback = Callable[[np.ndarray, Any, np.ndarray, np.ndarray | None], object]


def _zeros(size: int) -> Callable[[], np.ndarray]:
    return lambda: np.zeros(size, np.float32)


@dataclass(frozen=True, eq=False, repr=False)
class LmData:
    """The workspace. A callback gets views of these buffers, cut to the problem's size.

    >>> LmData().jacobian.shape
    (500,)
    """

    residual: np.ndarray = field(default_factory=_zeros(MAX_LM_MEAS_DIMENSION), init=False)
    residual_new: np.ndarray = field(default_factory=_zeros(MAX_LM_MEAS_DIMENSION), init=False)
    jacobian: np.ndarray = field(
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
    require(solver=solver, params=params, func=func)
    if not callable(func):
        raise TypeError("func is not callable. Give func(state, f_data, residual, jacobian).")
    solver.params, solver.func, solver.num_iter, solver.data = as_stored(params), func, 0, None


def lm_solver_set_data(solver: LmSolver, data: LmData) -> None:
    """Attach the workspace, after `lm_solver_init`. See `lm_solver_solve` for an example."""
    require(solver=solver, data=data)
    if not isinstance(data, LmData):
        raise TypeError(f"data is {data!r}. Give LmData(); your own data go in f_data.")
    solver.data = data


def lm_solver_destroy(solver: LmSolver) -> None:
    """Has no effect, as in the firmware.

    >>> lm_solver_destroy(LmSolver())
    """


def lm_solver_solve(
    solver: LmSolver, initial_state: Any, f_data: Any, state_dim: int, meas_dim: int, state: Any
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
    require(solver=solver, initial_state=initial_state, state=state)
    if solver.params is None or solver.func is None:
        raise NullArgumentError("The solver is not initialised. Call lm_solver_init first.")
    if solver.data is None:
        raise NullArgumentError("The solver has no workspace. Call lm_solver_set_data after init.")
    check_dimensions(state_dim, meas_dim)
    if not fits_buffers(state_dim, meas_dim):
        return LmStatus.INVALID_DATA_DIMENSIONS
    start = leading(initial_state, state_dim, "initial_state")
    check_output(state, state_dim)

    problem = _Problem(solver.func, f_data, solver.data, state_dim, meas_dim)
    estimate, status, num_iter = problem.solve(as_stored(solver.params), start)
    for i, value in enumerate(estimate.tolist()):
        state[i] = value
    solver.num_iter = int(num_iter)
    return LmStatus(int(status))


@ignore_fp_errors
def compute_gain_ratio(
    residual: Any,
    residual_new: Any,
    step: Any,
    gradient: Any,
    damping_factor: float,
    state_dim: int,
    meas_dim: int,
) -> np.float32:
    """The firmware's gain ratio, which is twice the textbook's. `gradient` is −Jᵀf.

    >>> float(compute_gain_ratio([1.0], [0.0], [-1.0], [-1.0], 0.0, 1, 1))
    2.0
    """
    require(residual=residual, residual_new=residual_new, step=step, gradient=gradient)
    check_dimensions(state_dim, meas_dim)
    before = leading(residual, meas_dim, "residual")
    after = leading(residual_new, meas_dim, "residual_new")
    ratio = rules.gain_ratio(
        dot(before, before),
        dot(after, after),
        leading(step, state_dim, "step"),
        leading(gradient, state_dim, "gradient"),
        np.array(damping_factor, np.float32),
    )
    return np.float32(ratio.item())


class _Problem:
    """Calls the callback exactly when the firmware would."""

    def __init__(self, func: Callback, f_data: Any, data: LmData, size: int, rows: int) -> None:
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


class NullArgumentError(AssertionError, ValueError):
    """Where the firmware would fail an assertion."""


def require(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is None:
            raise NullArgumentError(f"{name} is None. Only f_data may be.")


def check_dimensions(state_dim: Any, meas_dim: Any) -> None:
    for name, value, least in ("state_dim", state_dim, 1), ("meas_dim", meas_dim, 0):
        if not isinstance(value, numbers.Integral) or int(value) < least:
            raise ValueError(f"{name} is {value!r}. Use an integer of at least {least}.")


def leading(value: Any, size: int, name: str) -> np.ndarray:
    array = np.asarray(as_float32(value, name))
    if array.ndim != 1 or len(array) < size:
        raise ValueError(
            f"{name} has shape {array.shape}. Give a vector of {size} or more numbers."
        )
    return array[:size]


def check_output(state: Any, size: int) -> None:
    view = np.asarray(state)
    is_writable = isinstance(state, list) or (
        hasattr(state, "__setitem__") and view.flags.writeable and view.dtype.kind == "f"
    )
    if not is_writable or view.ndim != 1 or len(view) < size:
        raise ValueError(
            f"state receives the answer, so it must be a writable vector of {size} or more "
            f"floats. Give np.zeros({size}, np.float32)."
        )
