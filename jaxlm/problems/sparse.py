"""A `Problem` of many small residual blocks, each of which depends on a few variables.

The optimality test needs the offset ‖Pr‖, where P projects on the range of J. Its square is gᵀH⁻¹g,
with g = Jᵀr and H = JᵀJ, but a sparse factorization costs too much to spend on a test. Each step
has just solved (H + λD²) δ = −g, which bounds the offset of the point that it left, up to a tiny
ridge μ:

    gᵀ(H + μD²)⁻¹g ≤ max(1, λ/μ) · (−gᵀδ).

So heavy damping cannot pass for convergence. The point that is returned is that one or a better
one, and must itself pass the test on each column.

Near the optimum of a large problem, that would spend the last factorization on the test alone. So
after a short step that gained what it promised, the old factor measures the new gradient instead.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self, cast

import jax

from jaxlm.control import cond, is_known_true
from jaxlm.core.bounds import Box
from jaxlm.core.checks import ProbedRows
from jaxlm.core.damping import Nielsen
from jaxlm.core.evaluation import Evaluation, Norms, Previous
from jaxlm.core.iteration import Attempt, Evaluate, Method, State, Watch
from jaxlm.core.minimize import Problem, minimize
from jaxlm.core.options import Options, history_length
from jaxlm.core.retraction import FeasibleRetraction
from jaxlm.core.rows import Probe
from jaxlm.core.status import Status, first_status
from jaxlm.core.stopping import UntilOptimalOrStalled
from jaxlm.linear.sparse.blocks import Incidence, flatten
from jaxlm.linear.sparse.cholesky import Direct
from jaxlm.linear.sparse.model import Iterative, Solver, Sparse, Structure
from jaxlm.linear.sparse.plan import CostModel
from jaxlm.linear.sparse.schur import Schur, count_pairs, separable_kinds
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag, epsilon, namespace, norm, on_host, safe_sqrt, where
from jaxlm.problems.objective import unflatten_like
from jaxlm.problems.task import Outcome
from jaxlm.pytrees import PyTree, pytree, static

# A long chain bends far more easily than one link stretches, and any damping shortens that step.
_INITIAL_DAMPING = 1e-10
# The first steps of a bundle adjustment are the ones that overshoot.
_INITIAL_BUNDLE_DAMPING = 1e-4
# A good step may multiply λ by this, not only by Nielsen's 1/3: each step costs a factorization.
_FASTEST_DECAY = 0.1
# In rounding units. A smaller λ no longer keeps a free gauge from breaking the factorization.
_LEAST_DAMPING = 16
# The most unknowns of a small problem.
_SMALL_PROBLEM = 1000
# A Cholesky factor of more entries is left to CG. In float64, it and its matrix take 2.4 GB.
_LARGEST_FACTOR = 150_000_000
# In a small problem, more digits cost next to nothing.
_SMALL_TOLERANCE = 1e-9
# At this tolerance, a further step could remove a millionth of the cost.
_LARGE_TOLERANCE = 1e-3
# The old factor replaces the new one only after a step whose offset is below this share of ‖r‖.
_SHORT_STEP = 0.2
# That step's gain ratio must also be this near to one, which shows that J has hardly changed.
_EXACT_GAIN = 0.05
# A kind of variable is eliminated first, as points are, if it outnumbers the rest by this factor.
_POINTS_PER_CAMERA = 4
# Eliminating a point joins all pairs of the nodes that see it, so on average they must be few.
_LONGEST_TRACK = 100
# The most coordinates of a point, whose own block is inverted.
_LARGEST_POINT = 6


class BlockGroup(Protocol):
    """A pytree of residual blocks of one shape. `index` is its place in the `incidence`."""

    def prepare(self) -> Self:
        """Do the work that is needed once for each solve. Only then can it be evaluated."""

    def is_valid(self) -> Flag:
        """Whether its noise and its loss make sense."""

    def with_finite_slopes(self) -> Self:
        """The group with the functions that are to be differentiated; see `tracing.derivatives`."""

    def residuals(self, x: Point, incidence: Incidence, index: int) -> Array:
        """The whitened residuals, of shape (blocks, rows)."""

    def linearize(self, x: Point, incidence: Incidence, index: int) -> tuple[Array, Array]:
        """The whitened residuals, and their Jacobians of shape (blocks, rows, columns)."""

    def apply_loss(self, residuals: Array) -> tuple[Array, Array | None]:
        """Twice the cost of each block, and under a robust loss the factor for its rows."""


def default_solver(
    incidence: Incidence, machine: CostModel, largest_factor: int = _LARGEST_FACTOR
) -> Solver:
    """Schur for a bundle adjustment, else Cholesky, or CG if the factor has too many entries."""
    points = next((k for k in separable_kinds(incidence) if _are_points(incidence, k)), None)
    schur = None if points is None else Schur.of(incidence, points, machine, largest_factor)
    return schur or Direct.of(incidence, machine, largest_factor) or Iterative()


def _are_points(incidence: Incidence, kind: int) -> bool:
    count, dim = incidence.kinds[kind]
    others = sum(each.variables for each in incidence.kinds) - count
    links, pairs = count_pairs(incidence, kind)
    are_many = count >= _POINTS_PER_CAMERA * others
    return bool(are_many and dim <= _LARGEST_POINT and pairs <= _LONGEST_TRACK * links)


@pytree
class SparseTask:
    """One solve as a pytree. `fixed` flags tangent coordinates. A cost alone needs no `solver`."""

    groups: tuple[BlockGroup, ...]
    start: Point
    fixed: Array
    incidence: Incidence
    solver: Solver | None
    options: Options

    def prepare(self) -> Self:
        return replace(self, groups=tuple(group.prepare() for group in self.groups))

    def with_finite_slopes(self) -> Self:
        return replace(self, groups=tuple(group.with_finite_slopes() for group in self.groups))

    def input_status(self) -> Array:
        xp, damping = namespace(self.start.coordinates), self.options.initial_damping
        valid: Flag = xp.stack([group.is_valid() for group in self.groups]).all()
        if damping is not None:
            valid &= xp.asarray(damping) >= 0
        return first_status((~valid, Status.INVALID_INPUT))

    def residuals(self, x: Point) -> list[Array]:
        return [group.residuals(x, self.incidence, i) for i, group in enumerate(self.groups)]

    def cost(self, residuals: list[Array]) -> Array:
        pairs = zip(self.groups, residuals, strict=True)
        return flatten([group.apply_loss(residual)[0] for group, residual in pairs]).sum() / 2

    def linearize(self, x: Point) -> tuple[list[Array], list[Array], Array]:
        """The weighted Jacobians and residuals of each group, and √(2 cost)."""
        jacobians, residuals, squares = [], [], []
        for i, group in enumerate(self.groups):
            residual, jacobian = group.linearize(x, self.incidence, i)
            square, weight = group.apply_loss(residual)
            if weight is not None:
                jacobian, residual = jacobian * weight[:, None, None], residual * weight[:, None]
            if not is_known_true(~self.fixed.any()):
                jacobian = where(self.incidence.gather(self.fixed, i)[:, None], 0, jacobian)
            jacobians.append(jacobian)
            residuals.append(residual)
            squares.append(square)
        return jacobians, residuals, safe_sqrt(flatten(squares).sum())

    def evaluator(self) -> Evaluate:
        def structure() -> Structure:
            assert self.solver is not None
            return Structure(self.incidence, self.solver)

        def evaluate(x: Point, previous: Previous) -> Evaluation:
            jacobians, residuals, size = self.linearize(x)
            model = Sparse.of(structure, jacobians, residuals)
            rounding = epsilon(size) * (norm(model.norms * x.magnitude()) + model.residual_norm)
            # Squares that underflowed say nothing.
            size = where((size == 0) & (model.residual_norm > 0), model.residual_norm, size)
            # No scale is remembered: a distant landmark must be free to recede as its column fades.
            return Evaluation.of(x, model, Norms(size, model.residual_norm, rounding), None, None)

        return evaluate


@dataclass(frozen=True)
class _FlatRows:
    """The residuals of all blocks as one vector, for the checks of a success."""

    task: SparseTask

    def probe(self, norms: Probe, *arguments: PyTree) -> tuple[Array, ...]:
        return norms(self, *arguments)

    def residual(self, x: Point) -> Array:
        return flatten(self.task.residuals(x))

    def cost_norm(self, residual: Array) -> Array:
        start, residuals = self.task.start, self.task.residuals
        shapes = residuals(start) if on_host(residual) else jax.eval_shape(residuals, start)
        return safe_sqrt(2 * self.task.cost(unflatten_like(residual, shapes)))


class _Memory(NamedTuple):
    test: PyTree  # what the usual test remembers
    offset: Array  # the offset that it was given last


@pytree
class _UntilOffsetBounded:
    """The usual stopping test, on the bound for the offset that the last step implies."""

    test: UntilOptimalOrStalled
    reuses_factor: bool = static()

    def init(self, start: Evaluation) -> tuple[Array, _Memory]:
        offset = _trivial_bound(start)
        status, memory = self.test.init(replace(start, offset=offset))
        return status, _Memory(memory, offset)

    def check(
        self, memory: _Memory, attempt: Attempt[Evaluation], current: Evaluation, iterations: Array
    ) -> tuple[Array, _Memory]:
        previous, trial = attempt.current, attempt.trial
        xp, ridge = namespace(trial.step), epsilon(trial.step) ** 0.5
        descent = -(previous.gradient * trial.step).sum() * previous.norm
        # A step that gained more than the model allows shows that the model is no guide.
        inflation = xp.maximum(1, trial.damping / ridge) * xp.maximum(1, attempt.gain.ratio / 2)
        offset = where(descent > 0, xp.sqrt(descent * inflation), math.inf)
        if self.reuses_factor and (dual_norm := trial.dual_norm):
            is_short = offset <= _SHORT_STEP * current.norms.influence
            offset = cond(
                is_short & (xp.abs(attempt.gain.ratio - 1) <= _EXACT_GAIN),
                lambda: xp.fmin(
                    offset, dual_norm(current.gradient) * current.norm * xp.sqrt(inflation)
                ),
                lambda: offset,
            )
        offset = xp.minimum(offset, _trivial_bound(current))
        attempt = attempt._replace(current=replace(previous, offset=offset))
        current = replace(current, offset=offset)
        status, remembered = self.test.check(memory.test, attempt, current, iterations)
        return status, _Memory(remembered, offset)


def _trivial_bound(at: Evaluation) -> Array:
    """‖Pr‖ ≤ ‖r‖, and it is zero where the gradient is."""
    return where((at.gradient != 0).any(), at.norms.influence, 0)


class SparseProblem(Problem):
    """A prepared task as a `Problem`. Its fixed coordinates are bounds that are equal."""

    def __init__(self, task: SparseTask, watch: Watch[Evaluation] | None = None) -> None:
        self.task, self.watch, self.rows, self.start = task, watch, _FlatRows(task), task.start
        free, at = Box.unbounded(task.start), task.start.coordinates
        self.box = Box(where(task.fixed, at, free.lower), where(task.fixed, at, free.upper))
        self.max_iterations, self.fallback = task.options.max_iterations, task.options.fallback
        self._is_small = task.start.size <= _SMALL_PROBLEM

    @property
    def tolerance(self) -> float:
        if self.task.options.tolerance is not None:
            return float(self.task.options.tolerance)
        usual = _SMALL_TOLERANCE if self._is_small else _LARGE_TOLERANCE
        return max(usual, 100 * epsilon(self.start.coordinates))

    def method(self, rows: ProbedRows) -> Method[Evaluation]:
        options, is_bundle = self.task.options, isinstance(self.task.solver, Schur)
        damping = options.initial_damping
        if damping is None:
            damping = _INITIAL_BUNDLE_DAMPING if is_bundle else _INITIAL_DAMPING
        test = UntilOptimalOrStalled(self.tolerance, self.max_iterations)
        return Method(
            retraction=FeasibleRetraction(),
            damping=Nielsen(cast(Array, damping), _FASTEST_DECAY, _LEAST_DAMPING),
            stopping=_UntilOffsetBounded(test, reuses_factor=not self._is_small),
            history_length=history_length(options),
        )

    def evaluator(self, rows: ProbedRows) -> Evaluate:
        return self.task.evaluator()

    def input_status(self) -> Array:
        return self.task.input_status()

    def offset(self, state: State[Evaluation]) -> Array:
        assert isinstance(state.stopping, _Memory)
        return state.stopping.offset


def solve(task: SparseTask, watch: Watch[Evaluation] | None = None) -> Outcome:
    task = task.prepare()
    end = minimize(SparseProblem(task, watch))
    outcome = Outcome(
        x=end.x,
        status=end.status,
        iterations=namespace(end.iterations).maximum(end.iterations, 0),
        cost=end.norm**2 / 2,
        optimality=where(end.iterations < 0, math.nan, end.optimality),
        history=end.history if task.options.history else None,
    )
    return outcome_at(task, outcome, end.x)


def outcome_at(task: SparseTask, outcome: Outcome, x: Point) -> Outcome:
    """`outcome`, with `x` and the cost and the residuals that the prepared task has there."""
    residuals = task.residuals(x)
    return replace(outcome, x=x, cost=task.cost(residuals), residual=tuple(residuals))
