"""What a lone, eager fit remembers, so that its intervals cannot be given another problem."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxlm.core.status import Status, is_success
from jaxlm.core.task import Outcome
from jaxlm.fitting.data import predictors
from jaxlm.inputs.problem import Problem
from jaxlm.pytrees import PyTree


@dataclass(frozen=True)
class Source:
    """The problem starts at the fit's answer. All NumPy arrays are copies."""

    model: Callable[..., Any]
    x: PyTree
    problem: Problem
    outcome: Outcome

    @classmethod
    def of(
        cls, model: Callable[..., Any], x: PyTree, problem: Problem, outcome: Outcome
    ) -> "Source":
        # The user may reuse a buffer, and a view of one row would keep a whole cube alive.
        copies: dict[Any, np.ndarray] = {}

        def copied(leaf: Any) -> Any:
            if not isinstance(leaf, np.ndarray):
                return leaf
            # The task mostly holds a view of x, which needs no second copy.
            key = leaf.ctypes.data, leaf.shape, leaf.strides, leaf.dtype
            return copies[key] if key in copies else copies.setdefault(key, np.array(leaf))

        x, task, leaves, outcome = jax.tree.map(
            copied,
            (predictors(x), problem.task, problem.layout.leaves, replace(outcome, history=None)),
        )
        task = replace(task, start=outcome.x, mesh=None)
        layout = replace(problem.layout, leaves=leaves)
        return cls(model, x, replace(problem, task=task, layout=layout, watcher=None), outcome)

    @property
    def dof(self) -> float:
        """The degrees of freedom of the noise level; infinite if that is known."""
        return (
            float(np.asarray(self.outcome.dof)) if self.problem.task.errors == "scaled" else np.inf
        )

    def require_success(self, purpose: str) -> None:
        status = Status(int(np.asarray(self.outcome.status)))
        if not is_success(status):
            raise ValueError(f"{purpose} needs a fit that succeeded. {status.message}")
