"""The record of each step, and what is logged about it."""

import logging
from typing import Any

import numpy as np

from jaxlm.compat.symforce.linearization import is_sparse
from jaxlm.compat.symforce.params import OptimizerParams
from jaxlm.compat.symforce.rules import Judgement
from jaxlm.compat.symforce.stats import OptimizationIteration
from jaxlm.core.python_loop import quietly

_LOGGER = logging.getLogger("jaxlm.compat.symforce")
_MOST_INDICES_SHOWN = 15


def start_record(start: Any, damping: float, params: OptimizerParams) -> OptimizationIteration:
    record = OptimizationIteration(-1, damping, float(start.model.error))
    if params.debug_stats:
        _add_details(record, start, np.zeros(0))
    return record


def step_record(number: int, latest: Judgement, params: OptimizerParams) -> OptimizationIteration:
    trial, reached = latest.attempt.trial, latest.attempt.reached
    record = OptimizationIteration(
        iteration=number,
        current_lambda=trial.damping.factor,
        new_error=float(reached.model.error),
        new_error_linear=float(latest.linear_error),
        relative_reduction=float(latest.reduction),
        update_accepted=latest.accepted,
        update_angle_change=float(latest.cosine),
    )
    if params.debug_stats:
        _add_details(record, reached, trial.step)
    return record


def _add_details(record: OptimizationIteration, at: Any, step: np.ndarray) -> None:
    linearization = at.model.linearization
    record.update, record.values = step.copy(), at.x.values.copy()
    record.residual = linearization.residual.copy()
    if (jacobian := linearization.jacobian) is not None:
        record.jacobian_values = (
            jacobian.data.copy() if is_sparse(jacobian) else jacobian.T.flatten()
        )


@quietly
def log_step(name: str, number: int, latest: Judgement, params: OptimizerParams) -> None:
    current, trial, reached, _ = latest.attempt
    damped = current.model.linearization.hessian_lower.diagonal() + trial.damping.vector
    if len(faint := np.flatnonzero(abs(damped) < current.x.epsilon)):
        _LOGGER.warning(
            "%s: the damped Hessian's diagonal is zero at %d places, from %s.",
            *(name, len(faint), faint[:_MOST_INDICES_SHOWN].tolist()),
        )
    if params.debug_checks:
        for what, value in ("step", trial.step), ("error", reached.model.error):
            if not np.isfinite(value).all():
                _LOGGER.warning("%s: iteration %d has a non-finite %s.", name, number, what)
    if params.verbose:
        line = (
            f"{name}: iteration {number}, lambda {trial.damping.factor:.3e}, error "
            f"{current.model.error:.6e} -> {reached.model.error:.6e} (linear "
            f"{latest.linear_error:.6e}), {'accepted' if latest.accepted else 'rejected'}"
        )
        # Whoever asks for these lines should see them without setting up logging.
        is_logged = _LOGGER.isEnabledFor(logging.INFO) and _LOGGER.hasHandlers()
        (_LOGGER.info if is_logged else print)(line)
