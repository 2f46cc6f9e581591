"""One solve of a graph as a pytree, and its evaluation at a point.

A graph as a `Problem`, whose factorizations are too dear to spend on a test.

The optimality test needs the offset ‖Pr‖, whose square is gᵀH⁻¹g. Each step has just solved
(H + λD²) δ = −g, and so bounds the offset of the point that it left, up to a tiny ridge μ:

    gᵀ(H + μD²)⁻¹g ≤ max(1, λ/μ) · (−gᵀδ).

So heavy damping cannot pass for convergence. The point that is returned is that one or a better
one, and must itself pass the test on each column.

Near the optimum of a large graph, that would spend the last factorization on the test alone. So
after a short step that gained what it promised, the old factor measures the new gradient instead.

The derivative of a solution needs a solve with the full Hessian K, which conjugate gradients do on
products with it. With G = JᵀJ and a factorization of
A = G + μD², the preconditioner is A⁻¹GA⁻¹. It is nearly K⁻¹, and it removes the directions of a
free gauge, so that the derivative has no part along them.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxlm.codegen.cache import compiled
from jaxlm.control import Product, cond, is_known_true
from jaxlm.core.bounds import Box
from jaxlm.core.checks import Probed
from jaxlm.core.damping import Nielsen
from jaxlm.core.evaluation import Evaluation, Norms, Previous
from jaxlm.core.iteration import Attempt, Evaluate, Method, State, Watch
from jaxlm.core.minimize import Problem, minimize
from jaxlm.core.options import Options, history_length
from jaxlm.core.retraction import Feasible
from jaxlm.core.rows import Probe
from jaxlm.core.status import Status, first_status
from jaxlm.core.stopping import UntilOptimalOrStalled
from jaxlm.graph.groups import Group
from jaxlm.linear.conjugate_gradients import conjugate_gradients
from jaxlm.linear.sparse.blocks import Incidence, flatten
from jaxlm.linear.sparse.model import (
    Iterative,
    Solver,
    Sparse,
    Structure,
    block_jacobi,
    diagonal_shift,
)
from jaxlm.linear.sparse.schur import Schur
from jaxlm.manifolds.point import Point
from jaxlm.numerics import (
    Array,
    Flag,
    absolute,
    epsilon,
    ignore_fp_errors,
    namespace,
    norm,
    on_host,
    safe_sqrt,
    where,
)
from jaxlm.operation import primitive
from jaxlm.problems.batched import Batch, for_each_fit
from jaxlm.problems.objective import unflattened
from jaxlm.problems.task import Outcome
from jaxlm.pytrees import PyTree, pytree, static
from jaxlm.tracing.derivatives import Function, push
from jaxlm.tracing.traced import is_closed


@pytree
class GraphTask:
    """`held` flags the tangent coordinates that are fixed. A cost alone needs no `solver`."""

    groups: tuple[Group, ...]
    start: Point
    held: Array
    incidence: Incidence
    solver: Solver | None
    options: Options

    def prepare(self) -> "GraphTask":
        return replace(self, groups=tuple(group.prepare() for group in self.groups))

    @property
    def box(self) -> Box:
        """What is held, as bounds that are equal."""
        free, at = Box.unbounded(self.start), self.start.coordinates
        return Box(where(self.held, at, free.lower), where(self.held, at, free.upper))

    def probe(self, norms: Probe, *arguments: PyTree) -> tuple[Array, ...]:
        return norms(_Flattened(self), *arguments)

    def with_finite_slopes(self) -> "GraphTask":
        """As for a dense `Task`."""
        groups = (replace(g, kernel=g.kernel.with_finite_slopes()) for g in self.groups)
        return replace(self, groups=tuple(groups))

    def input_status(self) -> Array:
        xp, damping = namespace(self.start.coordinates), self.options.initial_damping
        valid: Flag = xp.stack([group.is_valid() for group in self.groups]).all()
        if damping is not None:
            valid &= xp.asarray(damping) >= 0
        return first_status((~valid, Status.INVALID_INPUT))

    def residuals(self, x: Point) -> list[Array]:
        """Whitened, with a row for each factor."""
        return [g.residuals(g.gather(x, self.incidence, i)) for i, g in enumerate(self.groups)]

    def cost(self, residuals: list[Array]) -> Array:
        pairs = zip(self.groups, residuals, strict=True)
        return flatten([group.weigh(residual)[0] for group, residual in pairs]).sum() / 2

    def linearize(self, x: Point) -> tuple[list[Array], list[Array], Array]:
        """The weighted Jacobians and residuals, and √(2 cost)."""
        jacobians, residuals, squares = [], [], []
        for i, group in enumerate(self.groups):
            residual, jacobian = group.linearize(group.gather(x, self.incidence, i))
            square, weight = group.weigh(residual)
            if weight is not None:
                jacobian, residual = jacobian * weight[:, None, None], residual * weight[:, None]
            if not is_known_true(~self.held.any()):
                jacobian = where(self.incidence.gather(self.held, i)[:, None], 0, jacobian)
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
            rounding = epsilon(size) * (norm(model.norms * x.magnitude()) + model.size)
            # Squares that underflowed say nothing.
            size = where((size == 0) & (model.size > 0), model.size, size)
            # No scale is remembered: a distant landmark must be free to recede as its column fades.
            return Evaluation.of(x, model, Norms(size, model.size, rounding), None, None)

        return evaluate


@dataclass(frozen=True)
class _Flattened:
    """The residuals of all factors as one vector, for the checks of a success."""

    task: GraphTask

    def residual(self, x: Point) -> Array:
        return flatten(self.task.residuals(x))

    def cost_norm(self, residual: Array) -> Array:
        start, of = self.task.start, self.task.residuals
        shapes = of(start) if on_host(residual) else jax.eval_shape(of, start)
        return safe_sqrt(2 * self.task.cost(unflattened(residual, shapes)))


# Below so many rounding units, λ no longer keeps a free gauge from breaking the factorization.
_LEAST_DAMPING = 16
# A long chain bends far more easily than one link stretches, and any damping shortens that step.
# The first steps of a bundle adjustment are the ones that overshoot.
_INITIAL_DAMPING, _INITIAL_BUNDLE_DAMPING = 1e-10, 1e-4
_FASTEST_DECAY = 0.1
# Up to so many unknowns, more digits cost next to nothing.
_SMALL_GRAPH = 1000
_SMALL_TOLERANCE, _LARGE_TOLERANCE = 1e-9, 1e-3
# A step is short if its offset is this share of the residual, and its gain ratio so near to one.
_SHORT_STEP, _EXACT_GAIN = 0.2, 0.05


class _Lag(NamedTuple):
    test: PyTree  # what the usual test remembers
    offset: Array  # the one that it was given last


@pytree
class Lagging:
    """The usual test, on the offset that the last step implies."""

    test: UntilOptimalOrStalled
    reuses_factor: bool = static()

    def init(self, start: Evaluation) -> tuple[Array, _Lag]:
        offset = _trivial_bound(start)
        status, memory = self.test.init(replace(start, offset=offset))
        return status, _Lag(memory, offset)

    def check(
        self, memory: _Lag, attempt: Attempt[Evaluation], current: Evaluation, iterations: Array
    ) -> tuple[Array, _Lag]:
        left, trial = attempt.current, attempt.trial
        xp, ridge = namespace(trial.step), epsilon(trial.step) ** 0.5
        descent = -(left.gradient * trial.step).sum() * left.norm
        # A step that gained more than the model allows shows that the model is no guide.
        inflation = xp.maximum(1, trial.damping / ridge) * xp.maximum(1, attempt.gain.ratio / 2)
        offset = where(descent > 0, xp.sqrt(descent * inflation), math.inf)
        if self.reuses_factor and (dual_norm := trial.dual_norm):
            is_short = offset <= _SHORT_STEP * current.norms.influence
            offset = cond(
                is_short & (absolute(attempt.gain.ratio - 1) <= _EXACT_GAIN),
                lambda: xp.fmin(
                    offset, dual_norm(current.gradient) * current.norm * xp.sqrt(inflation)
                ),
                lambda: offset,
            )
        offset = xp.minimum(offset, _trivial_bound(current))
        attempt = attempt._replace(current=replace(left, offset=offset))
        current = replace(current, offset=offset)
        status, remembered = self.test.check(memory.test, attempt, current, iterations)
        return status, _Lag(remembered, offset)


def _trivial_bound(at: Evaluation) -> Array:
    return where((at.gradient != 0).any(), at.norms.influence, 0)


class SparseProblem(Problem):
    """The task is prepared."""

    def __init__(self, task: GraphTask, watch: Watch[Evaluation] | None = None) -> None:
        self.task, self.watch = task, watch
        self.rows, self.start, self.box = task, task.start, task.box
        self.max_iterations, self.fallback = task.options.max_iterations, task.options.fallback
        self._is_small = task.start.size <= _SMALL_GRAPH

    @property
    def tolerance(self) -> float:
        if self.task.options.tolerance is not None:
            return float(self.task.options.tolerance)
        usual = _SMALL_TOLERANCE if self._is_small else _LARGE_TOLERANCE
        return max(usual, 100 * epsilon(self.start.coordinates))

    def method(self, rows: Probed) -> Method[Evaluation]:
        options, is_bundle = self.task.options, isinstance(self.task.solver, Schur)
        damping = options.initial_damping
        if damping is None:
            damping = _INITIAL_BUNDLE_DAMPING if is_bundle else _INITIAL_DAMPING
        test = UntilOptimalOrStalled(self.tolerance, self.max_iterations)
        return Method(
            Feasible(),
            Nielsen(cast(Array, damping), _FASTEST_DECAY, _LEAST_DAMPING),
            Lagging(test, reuses_factor=not self._is_small),
            history_length(options),
        )

    def evaluator(self, rows: Probed) -> Evaluate:
        return self.task.evaluator()

    def input_status(self) -> Array:
        return self.task.input_status()

    def offset(self, state: State[Evaluation]) -> Array:
        return cast(_Lag, state.stopping).offset


def _observe(task: GraphTask, outcome: Outcome, x: Point) -> Outcome:
    residuals = task.residuals(x)
    return replace(outcome, x=x, cost=task.cost(residuals), residual=tuple(residuals))


def _solve(task: GraphTask, watch: Watch[Evaluation] | None = None) -> Outcome:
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
    return _observe(task, outcome, end.x)


solve_on_host = ignore_fp_errors(_solve)


def _solve_in_trace(batch: Batch[GraphTask]) -> Outcome:
    # As constants of the caller's program, the inputs would be folded slowly by the compiler.
    return for_each_fit(_solve, lax.optimization_barrier(batch))


def _outcome_like(task: GraphTask) -> Outcome:
    residuals = jax.eval_shape(lambda task: task.prepare().residuals(task.start), task)
    return replace(Outcome.like(task.start, task.options), residual=tuple(residuals))


class _SparseOptimality:
    """The gradient vanishes along whatever a step could move; see `implicit.Optimality`."""

    def __init__(self, task: GraphTask, outcome: Outcome) -> None:
        constant, x = lax.stop_gradient((task.prepare(), outcome.x))
        model = constant.evaluator()(x, None).model
        assert isinstance(model, Sparse)
        self._task, self._outcome, self._model, self.size = task, outcome, model, x.size

    @staticmethod
    def to_differentiate(task: GraphTask) -> GraphTask:
        return task

    def conditions(self, task: GraphTask, z: Array) -> Array:
        task, is_exact = task.prepare().with_finite_slopes(), task.options.derivative == "implicit"

        def residuals(z: Array) -> list[Array]:
            return task.residuals(self._place(task, z))

        # Gauss-Newton holds the Jacobian where it is, and so leaves its curvature out.
        values, pull_back = jax.vjp(residuals, z if is_exact else jnp.zeros_like(z))
        return cast(Array, pull_back(jax.grad(task.cost)(values if is_exact else residuals(z)))[0])

    def observe(self, task: GraphTask, z: Array) -> Outcome:
        return _observe(task.prepare().with_finite_slopes(), self._outcome, self._place(task, z))

    def hessian(self) -> Product:
        zero = jnp.zeros_like(self._outcome.x.coordinates)
        return jax.linearize(partial(self.conditions, self._task), zero)[1]

    def solve(self, hessian: Product, right: Array) -> Array:
        tolerance = epsilon(right) ** (2 / 3)
        return conjugate_gradients(hessian, right, tolerance, _preconditioner(self._model))

    def push(self, function: Function, at: PyTree, change: PyTree) -> PyTree:
        return push(function, at, change, forward=True)

    def _place(self, task: GraphTask, z: Array) -> Point:
        movable = self._model.norms > 0
        x = _held_at_start(task.start, self._outcome.x, movable)
        return x.retract(jnp.where(movable, z, 0))


_SPARSE = primitive.Kind[GraphTask](
    on_cpu=_solve_in_trace,
    on_accelerator=_solve_in_trace,
    outcome_like=_outcome_like,
    optimality=_SparseOptimality,
    is_closed=is_closed,
    in_the_open=_solve_in_trace,
)


@compiled
def solve_compiled(task: GraphTask) -> Outcome:
    return primitive.solve(_SPARSE, Batch(task))


def _held_at_start(start: Point, x: Point, movable: Array) -> Point:
    """`x`, in which whatever no step could move passes on the derivative of its start."""
    stayed = ~movable & (x.coordinates == start.coordinates)
    x = replace(x, coordinates=jnp.where(stayed, start.coordinates, x.coordinates))
    return x.with_elements_of(start, stayed)


def _preconditioner(model: Sparse) -> Product:
    structure = model.structure()
    shift = diagonal_shift(model.norms, epsilon(model.norms) ** (2 / 3))
    if isinstance(structure.solver, Iterative):
        return block_jacobi(structure.incidence, model.jacobians, shift)
    inverse = model.inverse(shift)

    def half(vector: Array, _: None) -> tuple[Array, Array]:
        solved = inverse(vector)
        return structure.incidence.normal(model.jacobians, solved), solved

    # A loop, so that the solve is compiled once.
    return lambda vector: lax.scan(half, vector, length=2)[1][1]
