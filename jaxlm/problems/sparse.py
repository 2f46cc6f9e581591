"""The policies of a task whose Jacobian is sparse: a graph's blocks, or a coloured residual.

The optimality test needs the offset ‖Pr‖, where P projects on the range of J. Its square is gᵀH⁻¹g,
with g = Jᵀr and H = JᵀJ, but a sparse factorization costs too much to spend on a test. Each step
has just solved (H + λD²) δ = −g, which bounds the offset of the point that it left, up to a tiny
ridge μ:

    gᵀ(H + μD²)⁻¹g ≤ max(1, λ/μ) · (−gᵀδ).

So heavy damping cannot pass for convergence. The point that is returned is that one or a better
one, and must itself pass the test on each column.

Near the optimum of a large problem, that would spend the last factorization on the test alone. So
after a short step that gained what it promised, the old factor measures the new gradient instead.

A graph is a map from noisy measurements, and wants the fewest and cheapest steps. A residual may be
a stiff equation, so its steps are refined, and each column is judged by the rows that it touches.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

from jaxlm.control import are_known_true, cond
from jaxlm.core.bounds import Box
from jaxlm.core.damping import Nielsen, Rayleigh
from jaxlm.core.evaluation import Carried, Evaluation, Norms, Previous
from jaxlm.core.iteration import Attempt, Damping, Evaluate, Method, State, Stopping
from jaxlm.core.options import history_length
from jaxlm.core.retraction import FeasibleRetraction
from jaxlm.core.rows import Rows
from jaxlm.core.stopping import UntilOptimalOrStalled, default_tolerance
from jaxlm.linear.sparse.matrix import SparseMatrix, joined
from jaxlm.linear.sparse.model import Sparse, Structure
from jaxlm.linear.sparse.schur import Schur
from jaxlm.manifolds.point import Point
from jaxlm.numerics import (
    Array,
    absolute,
    epsilon,
    namespace,
    norm,
    safe_divisor,
    underflow_level,
    where,
)
from jaxlm.problems.blocks import Blocks
from jaxlm.problems.evaluators import irls_share_after, movable_magnitude, weigh
from jaxlm.problems.task import Task
from jaxlm.pytrees import PyTree, pytree, static

# A long chain bends far more easily than one link stretches, and any damping shortens that step.
INITIAL_DAMPING = 1e-10
# The first steps of a bundle adjustment are the ones that overshoot.
_INITIAL_BUNDLE_DAMPING = 1e-4
# A good step may multiply λ by this, not only by Nielsen's 1/3: each step costs a factorization.
_FASTEST_DECAY = 0.1
# In rounding units. A smaller λ no longer keeps a free gauge from breaking the factorization.
_LEAST_DAMPING = 16
# The most unknowns of a small graph.
_SMALL_PROBLEM = 1000
# The parameters are then right to a millionth of their standard errors, even among a million rows.
_TOLERANCE = 1e-9
# For a large graph. At this tolerance, a further step could remove a millionth of the cost.
_MAP_TOLERANCE = 1e-3
# The ridge μ is ε to this power for a graph, and to the next for steps that are refined.
_RIDGE_POWER = 0.5
_REFINED_RIDGE_POWER = 0.8
# The old factor replaces the new one only after a step whose offset is below this share of ‖r‖.
_SHORT_STEP = 0.2
# That step's gain ratio must also be this near to one, which shows that J has hardly changed.
_EXACT_GAIN = 0.05


def _is_map(task: Task) -> bool:
    """Whether this is a graph without constraints, whose stiff rows would need refined steps."""
    return isinstance(task.objective, Blocks) and task.constraints is None


def _bounds(task: Task) -> Box | None:
    """The box that a step must mind. Fixed variables have no columns, and so need none."""
    objective = task.objective
    return None if isinstance(objective, Blocks) and not objective.is_bounded else task.box


def default_tolerance_of(task: Task) -> float:
    at = task.start.coordinates
    usual = _MAP_TOLERANCE if _is_map(task) and len(at) > _SMALL_PROBLEM else _TOLERANCE
    return max(usual, 100 * epsilon(at) if _is_map(task) else default_tolerance(at.dtype))


def method(task: Task, tolerance: float, smooth: bool) -> Method[Evaluation]:
    options, is_map = task.options, _is_map(task)
    first = cast(Array | float | None, options.initial_damping)
    if first is None:
        first = _INITIAL_BUNDLE_DAMPING if isinstance(task.solver, Schur) else INITIAL_DAMPING
    damping: Damping[Evaluation] = Rayleigh(first)
    if is_map or smooth:
        damping = Nielsen(first, _FASTEST_DECAY, _LEAST_DAMPING)
    stopping = UntilOffsetBounded(
        UntilOptimalOrStalled(tolerance, options.max_iterations),
        ridge_power=_RIDGE_POWER if is_map or smooth else _REFINED_RIDGE_POWER,
        reuses_factor=task.start.size > _SMALL_PROBLEM,
    )
    retraction = FeasibleRetraction(_bounds(task), rounds=2 if smooth else None)
    return Method(retraction, damping, stopping, history_length(options))


def evaluator(task: Task, rows: Rows, smooth: bool) -> Evaluate:
    """`rows` are the task's objective, or those of a round of constraints."""
    assert task.solver is not None
    functions = task.functions[: 1 if rows is task.objective else None]
    incidence = joined(*(function.sparsity for function in functions))
    is_map, repairs = _is_map(task), task.options.fallback and not smooth
    shared = Structure(incidence, task.solver, not is_map, _bounds(task) is not None, smooth)
    structure = lambda: shared  # noqa: E731

    def at(x: Point, previous: Previous) -> Evaluation:
        if isinstance(task.objective, Blocks) and previous is not None:
            # No scale is remembered: a distant landmark must be free to recede as its column fades.
            previous = Carried(0 * previous.scale, previous.relative_offset, previous.held)
        return evaluate(structure, rows, task.box, x, previous, repairs)

    return at


def evaluate(
    structure: Callable[[], Structure],
    rows: Rows,
    box: Box | None,
    x: Point,
    previous: Previous,
    repairs: bool,
) -> Evaluation:
    residual, jacobian = rows.linearize_sparse(x, box, repairs)
    terms = rows.terms(residual, irls_share_after(previous))
    factors, weighted, size, influence = weigh(residual, terms)
    if factors is not None:
        jacobian = jacobian.with_rows_scaled(factors)
    for dropped in (
        None if box is None else box.fixed,
        None if previous is None else previous.held,
    ):
        if dropped is not None and not are_known_true(~dropped):
            jacobian = jacobian.without_columns(dropped)
    model, magnitude = Sparse.of(structure, jacobian, weighted), movable_magnitude(x, box)
    # Squares that underflowed say nothing.
    size = size if terms is None else where(size == 0, model.residual_norm, size)
    if structure().refines:
        errors = rows.rounding(x) if factors is None else factors * rows.rounding(x)
        norms = _norms_by_rows(jacobian, model.norms, magnitude, size, influence, errors)
    else:
        rounding = epsilon(size) * (norm(model.norms * magnitude) + model.residual_norm)
        norms = Norms(size, model.residual_norm, rounding)
    return Evaluation.of(x, model, norms, box, previous)


def _norms_by_rows(
    jacobian: SparseMatrix,
    lengths: Array,
    magnitude: Array,
    size: Array,
    influence: Array,
    errors: Array,
) -> Norms:
    """As `evaluators.dense` measures them. `errors` are those of evaluating each row."""
    sizes, eps = jacobian.map(absolute), epsilon(size)
    errors = errors + sizes.times(eps * magnitude) + eps * influence + underflow_level(size)
    by_column = (sizes.transposed(part) / safe_divisor(lengths) for part in (influence, errors))
    return Norms(size, norm(influence), norm(errors), *by_column)


class _Memory(NamedTuple):
    test: PyTree  # what the inner test remembers
    offset: Array  # the offset that it was given last
    estimate: Array  # the same without its allowance for damping


@pytree
class UntilOffsetBounded:
    """Another stopping test, on the bound for the offset that the last step implies."""

    test: Stopping[Evaluation]
    ridge_power: float = static(default=_REFINED_RIDGE_POWER)
    reuses_factor: bool = static(default=False)

    def init(self, start: Evaluation) -> tuple[Array, _Memory]:
        offset = _trivial_bound(start)
        status, memory = self.test.init(replace(start, offset=offset))
        return status, _Memory(memory, offset, offset)

    def check(
        self, memory: _Memory, attempt: Attempt[Evaluation], current: Evaluation, iterations: Array
    ) -> tuple[Array, _Memory]:
        previous, trial = attempt.current, attempt.trial
        xp, ridge = namespace(trial.step), epsilon(trial.step) ** self.ridge_power
        step = trial.step if trial.unrestricted is None else trial.unrestricted
        descent = -(previous.gradient * step).sum() * previous.norm
        # A step that gained more than the model allows shows that the model is no guide.
        inflation = xp.maximum(1, trial.damping / ridge) * xp.maximum(1, attempt.gain.ratio / 2)
        offset = where(descent > 0, xp.sqrt(descent * inflation), math.inf)
        attempt = attempt._replace(
            current=replace(previous, offset=xp.minimum(offset, _trivial_bound(previous)))
        )
        if self.reuses_factor and (dual_norm := trial.dual_norm):
            is_short = offset <= _SHORT_STEP * current.norms.influence
            is_alike = is_short & (xp.abs(attempt.gain.ratio - 1) <= _EXACT_GAIN)
            gradient = where(current.free, current.gradient, 0)
            offset = cond(
                is_alike & (current.free == previous.free).all(),
                lambda: xp.fmin(offset, dual_norm(gradient) * current.norm * xp.sqrt(inflation)),
                lambda: offset,
            )
        estimate, offset = offset / xp.sqrt(inflation), xp.minimum(offset, _trivial_bound(current))
        current = replace(current, offset=offset)
        status, remembered = self.test.check(memory.test, attempt, current, iterations)
        return status, _Memory(remembered, offset, estimate)


def _trivial_bound(at: Evaluation) -> Array:
    """‖Pr‖ ≤ ‖r‖, and it is zero where the gradient is."""
    return where((at.free & (at.gradient != 0)).any(), at.norms.influence, 0)


def offset_of(state: State[Evaluation]) -> Array:
    """The ‖P r‖ that the stopping policy went by."""
    return state.stopping.offset if isinstance(state.stopping, _Memory) else state.current.offset


def estimated_offset(state: State[Evaluation]) -> Array:
    """About what is left to remove at the present damping, which certifies nothing."""
    return state.stopping.estimate if isinstance(state.stopping, _Memory) else state.current.offset


def inner_memory(state: State[Evaluation]) -> PyTree:
    """What the stopping test remembers, whether or not it is given bounds for the offset."""
    return state.stopping.test if isinstance(state.stopping, _Memory) else state.stopping
