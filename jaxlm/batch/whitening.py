"""One whitener for a batch whose fits share a covariance.

A fit whitens with the factor of the covariance's block for its own points, which for m points takes
m² numbers. Fits that lack the same points can share it.
"""

from dataclasses import replace

import numpy as np

from jaxlm.numerics import Array, ignore_fp_errors, namespace
from jaxlm.problems.batched import Batch, assemble, unzipped
from jaxlm.problems.noise import Correlated, Whitened
from jaxlm.problems.objective import Objective
from jaxlm.problems.task import Task


def has_own_gaps(batch: Batch[Task]) -> Array | None:
    """Which fits have some points, but not all that others have. None if nothing can be shared."""
    data = batch.stacked.objective.observations
    if not isinstance(data, Correlated) or data.covariance.ndim > 2 or data.y.ndim < 2:
        return None
    known, xp = data.known, namespace(data.known)
    return xp.any(known != xp.any(known, 0)[None], 1) & xp.any(known, 1)


def _own_data(objective: Objective) -> tuple[Array, Array | None]:
    assert isinstance(objective.observations, Correlated)
    return objective.observations.y, objective.observations.broken


@ignore_fp_errors
def with_shared_whitener(batch: Batch[Task]) -> Batch[Task]:
    """The batch with one whitener, which is wrong for a fit that `has_own_gaps`."""
    objectives = batch.rearranged(lambda task: task.objective)
    data = objectives.stacked.observations
    assert isinstance(data, Correlated)
    xp = namespace(data.y)
    pooled = replace(data, y=xp.where(data.known.any(0), 0, np.nan).astype(data.y.dtype)).prepare()
    assert isinstance(pooled, Whitened)
    y, broken = unzipped(objectives.rearranged(_own_data))
    whitened = assemble(Whitened, y=y, broken=broken, points=None, whitener=pooled.whitener)
    return batch.replace(objective=objectives.replace(observations=whitened))
