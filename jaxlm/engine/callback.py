"""The careful solver for a problem that the host evaluates, with a verdict on any ending.

A rough Jacobian may pass the optimality test at a wrong point, so a better one confirms each
success. A stall or a plateau may come of noise in the function, so that is measured, and the solve
goes on with it taken into account.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxlm.core.status import Status
from jaxlm.engine import callback_probes
from jaxlm.engine.callback_loop import Callbacks, Run, Tolerances, length
from jaxlm.engine.callback_rows import Sample

# What looks like noise is not believed beyond this share of the first residual.
_LOUDEST_NOISE = 1e-3

Watch = Callable[[Run], bool]


def solve(
    problem: Callbacks, start: Sample, tolerances: Tolerances, watch: Watch
) -> tuple[Run, Status]:
    """Solve within a scope of x64. `watch` ends the solve early, with MAX_ITERATIONS.

    A point at which it does so still succeeds if it is optimal within `tolerances.slow`.
    """
    run = Run(problem, start)
    status = _finish(run, tolerances, watch)
    rough, unmeasured = problem.sharpen is not None, True
    while True:
        noise = None
        if unmeasured and status in (Status.STALLED, Status.FLAT):
            noise, unmeasured = credible_noise(run, start), False
        if noise is None and not (
            rough and status in (Status.CONVERGED, Status.STALLED, Status.FLAT)
        ):
            return run, status
        run, rough = _restart(problem, run.at, noise), False
        confirmed = status == Status.CONVERGED and run.report.status == Status.RUNNING
        if confirmed and run.passes(tolerances.slow):
            return run, callback_probes.verdict(run.problem, run.at, status)
        status = _finish(run, tolerances, watch)


def credible_noise(run: Run, start: Sample) -> np.ndarray | None:
    """The noise in the rows at the end of `run`, if it is more than the run knew of."""
    noise = callback_probes.noise(run.problem, run.at)
    loudest = _LOUDEST_NOISE * length(start.residual)
    return noise if noise is not None and run.report.noise < length(noise) < loudest else None


def _finish(run: Run, tolerances: Tolerances, watch: Watch) -> Status:
    status = run.finish(tolerances, watch)
    if status == Status.RUNNING:
        status = Status.CONVERGED if run.passes(tolerances.slow) else Status.MAX_ITERATIONS
    return callback_probes.verdict(run.problem, run.at, status)


def _restart(problem: Callbacks, at: Sample, noise: np.ndarray | None) -> Run:
    jacobian = at.jacobian
    if noise is not None:
        problem = replace(problem, rounding=lambda x: noise)
    if problem.sharpen is not None:
        problem = replace(problem, jacobian=problem.sharpen(problem.rounding(at.x)))
        jacobian = problem.jacobian(at.x, at.residual)
    return Run(problem, at._replace(jacobian=jacobian, rounding=problem.rounding(at.x)))
