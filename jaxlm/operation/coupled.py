"""A global fit: a `Problem` of `Sets`, with the linear model of `linear.arrow`.

An eager fit runs on the host, and only the normal equations of the sets are compiled. The Hessian
that a derivative needs has the shape of an arrow too. So one product with it for each parameter of
a set gives all its blocks.
"""

import math
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.batch import blocks, chunks, first_pass
from jaxlm.codegen.cache import compiled, is_eager
from jaxlm.control import Product
from jaxlm.core import iteration
from jaxlm.core.bounds import Box
from jaxlm.core.checks import Probed
from jaxlm.core.damping import Nielsen
from jaxlm.core.differences import repaired
from jaxlm.core.evaluation import Evaluation, Norms, Previous
from jaxlm.core.iteration import Evaluate, Method, State
from jaxlm.core.minimize import minimize
from jaxlm.core.options import Options, history_length
from jaxlm.core.retraction import Feasible
from jaxlm.core.rows import IrlsShare
from jaxlm.core.status import Status, first_status
from jaxlm.core.stopping import UntilOptimalOrStalled
from jaxlm.linear.arrow import Arrow, flat, in_cache
from jaxlm.linear.model import inverse_scale
from jaxlm.manifolds.point import Point
from jaxlm.numerics import (
    Array,
    HostArray,
    diagonal,
    dot,
    epsilon,
    ignore_fp_errors,
    namespace,
    norm,
    on_host,
    safe_divisor,
    safe_sqrt,
    where,
)
from jaxlm.operation import primitive
from jaxlm.operation.dispatch import compile_and_run
from jaxlm.operation.implicit import DenseOptimality
from jaxlm.problems import evaluators, policies
from jaxlm.problems.batched import Batch, assemble, for_each_fit, unzipped, zipped
from jaxlm.problems.conditions import has_derivative
from jaxlm.problems.dense import DenseProblem
from jaxlm.problems.objective import Objective
from jaxlm.problems.on_host import as_numpy
from jaxlm.problems.sets import Sets, for_sets, joined
from jaxlm.problems.summary import (
    dispersion_of,
    dispersion_sums,
    outcome_like,
    summarize,
    with_errors,
)
from jaxlm.problems.task import Outcome, Task, Uncertainty, free_coordinates
from jaxlm.pytrees import PyTree, stop_gradient_unless
from jaxlm.tracing.traced import is_closed

Solve = State[Evaluation]

# Each set passes the test on its own rows, so the slowest of them all decides how long a fit takes.
_TOLERANCE = 1e-9
_FASTEST_DECAY = 0.1
# From so many sets on, vector lanes are worth their longer compilation.
_MANY_SETS = 4096
_SETS_WITH_STRAGGLERS = 256
# Some sets are solved alone after each stride of steps, unless the residual has shrunk to a share,
# or the worst set's offset to another. They were chosen on decays and peaks.
_STRIDE, _GOOD_FALL, _GOOD_PROGRESS = 3, 0.8, 0.03
_MOST_INNER_SOLVES = 12
# The whole is far from its optimum above this offset, and a set straggles above this share of the
# worst one's.
_FAR, _STRAGGLING = 1e-2, 0.03
_DAMPING_AFTER = 0.1


def solve(batch: Batch[Task], is_shared: HostArray) -> Outcome:
    """The coordinates and their errors have a row for each set. The rest is of the whole."""
    if is_eager():
        task = joined(as_numpy(batch), is_shared).prepare()
        task = replace(task, objective=cast(Sets, task.objective).on_host(task.start, task.box))
        return ignore_fp_errors(lambda: _with_errors(task, _solve(task), batch.stacked))()
    task = jax.tree.map(jnp.asarray, joined(batch, is_shared))
    outcome = _solve_compiled(Batch(task))
    passes = has_derivative(task.options, outcome.status)
    return _with_errors(
        *stop_gradient_unless(passes, (task.with_finite_slopes(), outcome)), batch.stacked
    )


class _GlobalProblem(DenseProblem):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._sets, self._points = cast(Sets, task.objective), _points(task)

    @property
    def tolerance(self) -> float:
        least = _TOLERANCE if self.task.options.tolerance is None else 0
        resolved = (calls.least_tolerance for calls in self._sets.plain_calls())
        return max(policies.tolerance(self.task), least, *(resolved if least else ()))

    def method(self, rows: Probed) -> Method[Evaluation]:
        options = self.task.options
        return Method(
            Feasible(self.box, rounds=None),
            Nielsen(policies.initial_damping(options), _FASTEST_DECAY),
            UntilOptimalOrStalled(self.tolerance, options.max_iterations),
            history_length(options),
        )

    def evaluator(self, rows: Probed) -> Evaluate:
        return partial(_evaluate, self.task)

    def input_status(self) -> Array:
        sets, points, xp = self._sets, self._points, namespace(self.start)
        own, box = len(sets.order) - sets.shared, self.box or Box.unbounded(self.start)
        movable = ~sets.by_set(box.fixed)[:, np.array(sets.order)]
        needed = xp.minimum(points, movable[:, :own].sum(1)).sum() + movable[0, own:].sum()
        too_few = points.sum() < xp.maximum(needed, 1), Status.TOO_FEW_POINTS
        return xp.int32(first_status(too_few, otherwise=self.task.input_status()))

    def first_state(self, method: Method[Evaluation], evaluate: Evaluate) -> Solve:
        state, sets = super().first_state(method, evaluate), self._sets
        if not on_host(self._points) or sets.count < _SETS_WITH_STRAGGLERS or sets.is_untraced:
            return state
        return _with_inner_solves(method, evaluate, state, self.task, self.tolerance)

    def accurate_step(self, rows: Probed) -> None:
        """The sets have no J as a whole."""

    def box_around(self, x: Point) -> Box:
        """The parameters of a set without data have no effect, and need no probe to show it."""
        sets, xp, box = self._sets, namespace(self.start), self.box or Box.unbounded(x)
        is_empty = xp.broadcast_to(
            self._points[None] == 0, (len(sets.order) - sets.shared, sets.count)
        )
        is_idle = flat(is_empty, xp.zeros(sets.shared, bool))
        return Box(*(where(is_idle, x.coordinates, side) for side in (box.lower, box.upper)))

    def _rows(self) -> Probed:
        return self.task.objective

    def _finds_noise(self, end: Point) -> bool:
        return self._sets.finds_noise(self.start, end)


def _solve(task: Task) -> Outcome:
    end = minimize(_GlobalProblem(task))
    return summarize(task, end, cast(Arrow, end.model).information)


def _with_inner_solves(
    method: Method[Evaluation], evaluate: Evaluate, state: Solve, task: Task, tolerance: float
) -> Solve:
    """Run, and pause to solve some sets alone for the shared parameters that were reached.

    Among many sets, a few need a damping of their own, or far more steps than the rest. If the
    whole is held up far from its optimum, its steps may also have thrown some into another valley.
    Then all begin again from the start, once.
    """
    sets, solves = cast(Sets, task.objective), 0
    while state.running and solves < _MOST_INNER_SOLVES:
        before, until = state.current, state.iterations + _STRIDE
        state = iteration.run(method, state, evaluate, partial(_has_taken, until))
        at = state.current
        offsets, worst_before = _offsets(sets, at), _offsets(sets, before).max()
        is_falling = at.norm < _GOOD_FALL * before.norm
        if not state.running or is_falling or offsets.max() <= _GOOD_PROGRESS * worst_before:
            continue
        if not solves and at.offset > _FAR * at.norms.influence:
            x = _solved_alone(task, at.x, task.start, np.arange(sets.count), tolerance)
        else:
            stragglers = np.flatnonzero(offsets >= _STRAGGLING * offsets.max())
            x = _solved_alone(task, at.x, at.x, stragglers, tolerance)
        reached, solves = iteration.init(method, evaluate(x, at)), solves + 1
        # Now that no single set needs damping, it may fall as far as the whole has converged.
        left = reached.current.offset / reached.current.norms.influence
        least = np.fmin(state.damping.damping, _DAMPING_AFTER * left**2)
        damping = reached.damping._replace(damping=least)
        state = reached._replace(
            damping=damping, iterations=state.iterations, history=state.history
        )
    return state


def _offsets(sets: Sets, at: Evaluation) -> Array:
    """For each set, the most of its residual that one of its own parameters could remove."""
    shares = at.projections(at.column_norms) / safe_divisor(at.column_limits(1))
    return shares[: -sets.shared].reshape(-1, sets.count).max(0, initial=0)


def _has_taken(steps: Array, state: Solve) -> Array:
    return state.iterations >= steps


def _solved_alone(task: Task, x: Point, start: Point, chosen: HostArray, tolerance: float) -> Point:
    """`x`, with what the `chosen` sets reach alone from `start`, unless that is worse."""
    sets, box = cast(Sets, task.objective), task.box or Box.unbounded(x)
    is_shared = np.arange(x.size) >= x.size - sets.shared
    held = Box(*(np.where(is_shared, x.coordinates, side) for side in (box.lower, box.upper)))
    boxes, options = sets.boxes(held), Options(tolerance=tolerance / 2)
    batch = assemble(
        Task, sets.objectives, sets.points(start), boxes, None, options, task.rows, "absolute"
    )
    solved = as_numpy(compile_and_run(batch.map(lambda rows: rows[chosen]), int))
    costs = np.inf if start is x else _systems(task, x, 1.0)[1][chosen] ** 2 / 2
    is_better, rows = solved.cost <= costs, np.array(sets.by_set(x.coordinates))
    rows[chosen[is_better]] = solved.x.coordinates[is_better]
    return x.at(flat(rows.T[list(sets.order[: -sets.shared])], x.coordinates[is_shared]))


def _points(task: Task) -> Array:
    """The real data of each set."""
    y = cast(Any, task.objective.observations).y
    counts: Array = (y == y).sum(1, dtype=np.int32) * (task.rows // y.shape[1])
    return counts


def _evaluate(task: Task, x: Point, previous: Previous) -> Evaluation:
    sets = cast(Sets, task.objective)
    systems, sizes, influences = _systems(task, x, evaluators.irls_share_after(previous))
    model, xp = Arrow.of(systems, sets.shared), namespace(sizes)
    own, common = model.split(evaluators.movable_size(x, task.box))
    squares = diagonal(systems)
    effects = (squares[: len(own)] * own**2).sum(0) + (squares[len(own) :] * common**2).sum(0)
    roundings = epsilon(sizes) * (safe_sqrt(effects) + influences)
    if sets.hosts:
        roundings = roundings + sets.for_each(_rounding, x)

    def by_column(of_sets: Array) -> Array:
        return flat(xp.broadcast_to(of_sets[None], own.shape), xp.full(sets.shared, norm(of_sets)))

    norms = Norms(
        norm(sizes), norm(influences), norm(roundings), by_column(influences), by_column(roundings)
    )
    return Evaluation.of(x, model, norms, task.box, previous)


def _rounding(rows: Objective, x: Point) -> Array:
    """That of a function that is not traced, with any noise that was found in it."""
    terms, errors = rows.terms(rows.residual(x), 1.0), rows.rounding(x)
    return norm(errors if terms is None else errors * terms.whitened()[0])


def _systems(task: Task, x: Point, irls_share: IrlsShare) -> tuple[Array, Array, Array]:
    """[JᵀJ Jᵀr] in the order of `Sets`, √(2 cost) and the influence, with the sets last."""
    sets = cast(Sets, task.objective)
    share = (
        irls_share
        if irls_share is None
        else namespace(irls_share).asarray(irls_share, x.coordinates.dtype)
    )
    arguments = sets.objectives, sets.points(x), sets.boxes(task.box), share
    one = replace(task, objective=arguments[0].one_fit(), start=arguments[1].one_fit())
    is_fast = on_host(x.coordinates) and sets.count >= _MANY_SETS and not sets.is_untraced
    if is_fast and jax.default_backend() == "cpu" and first_pass.applies(one):
        found = _in_lanes(zipped(*arguments), task.rows)
    else:
        found = sets.for_each(_system, x, *arguments[2:])
    systems, sizes, influences = found
    order = np.array(sets.order)
    entries = order[:, None], np.r_[order, -1][None]
    (ordered,) = in_cache(lambda some: [some[entries].copy()], systems.transpose(1, 2, 0))
    return ordered, sizes, influences


def _system(rows: Objective, x: Point, box: Box | None, irls_share: IrlsShare) -> tuple[Array, ...]:
    # Errors are differentiated, which a repair cannot be.
    is_finite = rows.slope_at_zero == 0
    residual, jacobian = rows.linearize(x) if is_finite else repaired(rows, box, x)
    factors, weighted, size, influence = evaluators.weigh(
        residual, rows.terms(residual, irls_share)
    )
    columns = jacobian.T if factors is None else jacobian.T * factors[None]
    both = namespace(columns).concatenate([columns, weighted[None]])
    return dot(columns, both.T), size, norm(influence)


def _in_lanes(arguments: Batch[tuple[PyTree, ...]], rows: int) -> PyTree:
    count = arguments.size
    length = chunks.chunk_length(chunks.bytes_per_fit(arguments), blocks.width_for(rows))
    found = chunks.run_in_chunks(
        _chunk_in_lanes, arguments.rearranged(itemgetter(0, 1, 3)), range(count), length, count
    )
    # Lanes cannot repair a Jacobian, and give NaN for the sine of a huge angle.
    broken = np.flatnonzero(~np.isinf(found[1]) & ~np.isfinite(found[0].reshape(count, -1).sum(1)))
    if broken.size:
        chunks.run_in_chunks(_chunk, arguments, broken, blocks.width_for(rows), count, found)
    return found


def _chunk(arguments: Batch[tuple[PyTree, ...]], count: Array) -> PyTree:
    return for_sets(_system, *unzipped(arguments))


def _chunk_in_lanes(arguments: Batch[tuple[PyTree, ...]], count: Array) -> PyTree:
    def system(rows: Objective, x: Point, irls_share: IrlsShare) -> tuple[Array, ...]:
        prepared = replace(rows, slope_at_zero=math.inf).prepare()
        model, size, influence = evaluators.unrolled_model(prepared, x, irls_share)
        return model.system, size, influence

    y = arguments.stacked[0].observations.y
    width = blocks.width_for(y.shape[1] * (1 + jnp.iscomplexobj(y)))
    return blocks.each_in_lanes(system, width, count, *unzipped(arguments))


def _with_errors(task: Task, whole: Outcome, batch: Task) -> Outcome:
    sets, x = cast(Sets, task.objective), whole.x
    systems, sizes, _ = _systems(task, x, None)
    known = Arrow.of(systems, sets.shared).information(free_coordinates(task, whole))
    spread = norm(sizes)
    if sets.loss is not None:
        spread = dispersion_of(sets.for_each(dispersion_sums, x).sum(0))
    uncertainty = Uncertainty(known, spread, _points(task).sum(dtype=np.int32) - known.rank)
    found = with_errors(batch, replace(whole, uncertainty=uncertainty))
    assert found.stderr is not None and found.covariance is not None
    covariance = sets.in_users_order(sets.in_users_order(found.covariance).swapaxes(0, 1))
    return replace(
        found,
        x=Point(sets.by_set(x.coordinates), (), sets.slots),
        active_bounds=None if whole.active_bounds is None else sets.by_set(whole.active_bounds),
        stderr=sets.in_users_order(found.stderr).T,
        covariance=covariance.T,
    )


class _ArrowOptimality(DenseOptimality):
    @staticmethod
    def to_differentiate(task: Task) -> Task:
        return task

    def solve(self, hessian: Product, right: Array) -> Array:
        sets = cast(Sets, self._task.objective)
        own, size = len(sets.order) - sets.shared, len(sets.order)
        owners = np.repeat(np.arange(size), [sets.count] * own + [1] * sets.shared)
        products = jax.vmap(lambda k: hessian((owners == k).astype(right.dtype)))(jnp.arange(size))
        tops = products[:, : own * sets.count].reshape(size, own, sets.count).swapaxes(0, 1)
        matrix = Arrow(
            tops[:, :own], tops[:, own:], products[own:, own * sets.count :, None], right
        )
        return matrix.solve(right, inverse_scale(matrix.column_norms(), True), drops=True)


def _solve_in_trace(batch: Batch[Task]) -> Outcome:
    return for_each_fit(lambda task: _solve(task.prepare()), batch)


_GLOBAL = primitive.Kind[Task](
    on_cpu=_solve_in_trace,
    on_accelerator=_solve_in_trace,
    outcome_like=lambda task: replace(outcome_like(task), residual=None),
    optimality=_ArrowOptimality,
    is_closed=is_closed,
    in_the_open=_solve_in_trace,
)
_solve_compiled = compiled(partial(primitive.solve, _GLOBAL))
