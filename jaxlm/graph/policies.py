"""Damping and stopping for graphs, whose factorizations are too dear to spend on a test.

The optimality test needs the offset ‖Pr‖, whose square is gᵀH⁻¹g. Each step has just solved
(H + λD²) δ = −g, and so bounds the offset of the point that it left, up to a tiny ridge μ:

    gᵀ(H + μD²)⁻¹g ≤ max(1, λ/μ) · (−gᵀδ).

So heavy damping cannot pass for convergence. The point that is returned is that one or a better
one, and must itself pass the test on each column.

Near the optimum of a large graph, that would spend the last factorization on the test alone. So
after a short step that gained what it promised, the old factor measures the new gradient instead.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxlm.core.damping import Attempt, Nielsen
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.iteration import Method
from jaxlm.core.stopping import Careful
from jaxlm.graph.task import GraphTask
from jaxlm.linear.sparse.schur import Schur
from jaxlm.numerics import epsilon
from jaxlm.pytrees import pytree, static

# Below so many rounding units, λ no longer keeps a free gauge from breaking the factorization.
LEAST_DAMPING = 16
# A long chain bends far more easily than one link stretches, and any damping shortens that step.
# The first steps of a bundle adjustment are the ones that overshoot.
_INITIAL_DAMPING, _INITIAL_BUNDLE_DAMPING = 1e-10, 1e-4
_FASTEST_DECAY = 0.1
# Up to so many unknowns, more digits cost next to nothing.
_SMALL_GRAPH = 1000
_SMALL_TOLERANCE, _LARGE_TOLERANCE = 1e-9, 1e-3
# A step is short if its offset is this share of the residual, and its gain ratio so near to one.
_SHORT_STEP, _EXACT_GAIN = 0.2, 0.05


@pytree
class Floored(Nielsen):
    def init(self, start: Evaluation) -> tuple[Array, Any]:
        scale, memory = super().init(start)
        return scale, _floored(memory)

    def judge(self, memory: Any, attempt: Attempt) -> tuple[Array, Any]:
        accepted, memory = super().judge(memory, attempt)
        return accepted, _floored(memory)


def _floored(memory: Any) -> Any:
    least = LEAST_DAMPING * epsilon(memory.damping)
    return memory._replace(damping=jnp.maximum(memory.damping, least))


@pytree
class Lagging:
    """The careful policy, on the offset that the last step implies."""

    careful: Careful
    gauges: bool = static()

    def init(self, start: Evaluation) -> tuple[Array, Any]:
        return self.careful.init(replace(start, offset=_trivial_bound(start)))

    def check(
        self, memory: Any, attempt: Attempt, current: Evaluation, iterations: Array
    ) -> tuple[Array, Any]:
        left, trial = attempt.current, attempt.trial
        ridge = epsilon(trial.damping) ** 0.5
        descent = -jnp.sum(left.slope * trial.step) * left.norm
        # A step that gained more than the model allows shows that the model is no guide.
        inflation = jnp.maximum(1, trial.damping / ridge) * jnp.maximum(1, attempt.gain.ratio / 2)
        offset = jnp.where(descent > 0, jnp.sqrt(descent * inflation), jnp.inf)
        if self.gauges and (gauge := trial.gauge):
            is_short = offset <= _SHORT_STEP * current.sizes.spread
            offset = lax.cond(
                is_short & (jnp.abs(attempt.gain.ratio - 1) <= _EXACT_GAIN),
                lambda: jnp.fmin(offset, gauge(current.slope) * current.norm * jnp.sqrt(inflation)),
                lambda: offset,
            )
        offset = jnp.minimum(offset, _trivial_bound(current))
        attempt = attempt._replace(current=replace(left, offset=offset))
        return self.careful.check(memory, attempt, replace(current, offset=offset), iterations)


def _trivial_bound(at: Evaluation) -> Array:
    return jnp.where(jnp.any(at.slope != 0), at.sizes.spread, 0)


def method(task: GraphTask) -> Method:
    options, is_small = task.options, task.start.size <= _SMALL_GRAPH
    damping, tolerance = options.initial_damping, options.tolerance
    if damping is None:
        damping = _INITIAL_BUNDLE_DAMPING if isinstance(task.solver, Schur) else _INITIAL_DAMPING
    if tolerance is None:
        tolerance = _SMALL_TOLERANCE if is_small else _LARGE_TOLERANCE
        tolerance = max(tolerance, 100 * epsilon(task.start.coordinates))
    return Method(
        Floored(damping, _FASTEST_DECAY),
        Lagging(Careful(float(tolerance), options.max_iterations), gauges=not is_small),
        history_length=options.max_iterations if options.history else None,
    )
