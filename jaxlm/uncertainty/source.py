"""What a lone, eager fit remembers of its problem and its noise, for intervals and plots."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxlm.core.status import Status, is_success
from jaxlm.inputs.data import read_predictors
from jaxlm.inputs.fit import FitProblem
from jaxlm.numerics import as_real, norm
from jaxlm.problems.batched import Batch
from jaxlm.problems.noise import Correlated, Poisson
from jaxlm.problems.objective import Observations
from jaxlm.problems.on_host import HostObjective, as_numpy, host_task
from jaxlm.problems.task import Outcome
from jaxlm.pytrees import PyTree
from jaxlm.results.goodness import data_of

# The standard deviation of a Gaussian, over the median of its absolute value.
_SIGMA_PER_MEDIAN = 1.4826
# Rounding moves the norm of a residual by less than this share, in float32 too.
_SAME_MODEL = 1e-5

CHANGED_MODEL = (
    "The model no longer gives the values that were fitted: something that it reads has changed."
)


@dataclass(frozen=True)
class RememberedFit:
    """A fit's x, problem and outcome, with copies of all NumPy arrays. It starts at the answer."""

    x: PyTree
    problem: FitProblem
    outcome: Outcome

    @classmethod
    def of(cls, x: PyTree, problem: FitProblem, outcome: Outcome) -> "RememberedFit":
        # The user may reuse a buffer, and a view of one row would keep a whole cube alive.
        copies: dict[object, np.ndarray] = {}

        def copied(leaf: object) -> object:
            if not isinstance(leaf, np.ndarray):
                return leaf
            # The task mostly holds a view of x, which needs no second copy.
            key = leaf.ctypes.data, leaf.shape, leaf.strides, leaf.dtype
            return copies[key] if key in copies else copies.setdefault(key, np.array(leaf))

        x, task, leaves, outcome = jax.tree.map(
            copied,
            (
                read_predictors(x)[0],
                problem.task,
                problem.layout.leaves,
                replace(outcome, history=None),
            ),
        )
        options = replace(task.options, verbose=False, callback=None)
        task = replace(task, start=outcome.x, options=options, mesh=None)
        layout = replace(problem.layout, leaves=leaves)
        return cls(x, replace(problem, tasks=Batch(task), layout=layout), outcome)

    @property
    def dof(self) -> float:
        """The degrees of freedom of the noise level; infinite if that is known."""
        is_estimated = self.problem.task.errors == "scaled"
        return float(np.asarray(self.outcome.dof)) if is_estimated else np.inf

    def require_same_model(self) -> None:
        """Raise if the cost has changed, as it may if an untraced function reads globals."""
        task, cost = self.problem.task, float(np.asarray(self.outcome.cost))
        if not task.is_untraced or not np.isfinite(cost):
            return
        with self.problem.precision.scope(), np.errstate(all="ignore"):
            rows, x = host_task(task).objective, as_numpy(task.start)
            now, rounding = rows.cost_norm(rows.residual(x)), norm(rows.rounding(x))
        if not abs(now - np.sqrt(2 * cost)) <= _SAME_MODEL * now + rounding:
            raise ValueError(f"{CHANGED_MODEL} Fit again.")

    def require_success(self, purpose: str) -> None:
        status = Status(int(np.asarray(self.outcome.status)))
        if not is_success(status):
            raise ValueError(f"{purpose} needs a fit that succeeded. {status.message}")


@dataclass(frozen=True)
class Scatter:
    """How the data of a fit scatter around its curve, in flat arrays."""

    source: RememberedFit
    y: np.ndarray
    mean: np.ndarray  # the model; with errors in x, as many `sigma` from y as the curve is
    sigma: np.ndarray  # the stated deviation of each point, or one for all
    factor: np.ndarray | None  # for correlated data, the Cholesky factor over the `known` points

    @classmethod
    def of(cls, source: RememberedFit) -> "Scatter":
        task = source.problem.task
        with source.problem.precision.scope():
            x = as_numpy(task.start)
            bare = replace(task.objective, observations=Observations(), loss=None)
            with np.errstate(all="ignore"):
                mean = HostObjective.of(bare, x).values(x).ravel()
        data = data_of(task)
        y, stated, factor = np.asarray(data.y), getattr(data, "sigma", None), None
        sigma = np.ones(1, y.real.dtype) if stated is None else np.asarray(stated)
        if isinstance(data, Correlated):
            covariance, known = np.asarray(data.covariance), ~np.isnan(y)
            sigma = np.sqrt(np.abs(np.diagonal(covariance)))
            factor = np.linalg.cholesky(covariance[np.ix_(known, known)])
        return cls(source, y=y, mean=mean, sigma=sigma, factor=factor)

    @property
    def is_counts(self) -> bool:
        return isinstance(data_of(self.source.problem.task), Poisson)

    @property
    def is_robust(self) -> bool:
        return self.source.problem.task.objective.loss is not None

    @property
    def known(self) -> np.ndarray:
        return np.asarray(~np.isnan(self.y))

    def residuals(self) -> np.ndarray:
        """The whitened y − μ of the known points, widened by what the fit took out of them."""
        difference = (self.y - self.mean)[self.known]
        if self.factor is not None:
            whitened = np.linalg.solve(self.factor, difference)
        else:
            whitened = difference / self._deviations()
        dof = max(int(np.asarray(self.source.outcome.dof)), 1)
        return np.asarray(whitened * np.sqrt(as_real(whitened).size / dof))

    def level(self) -> float:
        """The deviation of the noise, in units of `sigma`. Under a loss, that of the inliers."""
        if np.isinf(self.source.dof):
            return 1.0
        sizes = np.abs(as_real(self.residuals()))
        if self.is_robust:
            return _SIGMA_PER_MEDIAN * float(np.median(sizes))
        return float(np.sqrt(np.mean(sizes**2)))

    def coloured(self, whitened: np.ndarray) -> np.ndarray:
        """Rows of whitened noise at the known points, in the units of y."""
        factor = self.factor
        return np.asarray(whitened * self._deviations() if factor is None else whitened @ factor.T)

    def _deviations(self) -> np.ndarray:
        return np.broadcast_to(self.sigma, self.y.shape).compress(self.known)
