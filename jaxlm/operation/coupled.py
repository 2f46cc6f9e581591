"""Running a `GlobalProblem`: many data sets that share some parameters.

An eager fit runs on the host, and only the normal equations of the sets are compiled. If the sets
are many, those are formed in vector lanes, and sets that lag behind are solved apart as a batch.
Linear parameters are eliminated by `problems.separable`, and then no set lags.

Under a transformation it is a kind of the one JAX operation. The Hessian that a derivative needs
has the shape of an arrow too, so one product with it for each parameter of a set gives all blocks.
"""

import math
from dataclasses import replace
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.batch import blocks, chunks, first_pass
from jaxlm.batch.schedule import current_schedule
from jaxlm.codegen.cache import compiled
from jaxlm.codegen.internals import is_eager
from jaxlm.control import Product
from jaxlm.core import iteration
from jaxlm.core.bounds import Box
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.iteration import Evaluate, Method, State
from jaxlm.core.options import Options
from jaxlm.core.rows import IrlsShare
from jaxlm.linear.arrow import Arrow, flat
from jaxlm.linear.model import inverse_scale
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, HostArray, ignore_fp_errors, safe_divisor
from jaxlm.operation import primitive
from jaxlm.operation.dispatch import compile_and_run
from jaxlm.problems import evaluators
from jaxlm.problems.batched import Batch, assemble, for_each_fit, unzipped, zipped
from jaxlm.problems.conditions import DenseOptimality, has_derivative
from jaxlm.problems.noise import Data
from jaxlm.problems.objective import Objective
from jaxlm.problems.on_host import as_numpy
from jaxlm.problems.separable import SeparableProblem
from jaxlm.problems.sets import GlobalProblem, System, for_sets, joined, sets_of, system_of_set
from jaxlm.problems.summary import outcome_like
from jaxlm.problems.task import Errors, Outcome, Task
from jaxlm.pytrees import map_leaves, stop_gradient_unless

# From this many sets on, vector lanes are worth their longer compilation.
_MIN_SETS_FOR_LANES = 4096
# From this many sets on, some are likely to hold up the rest.
_MIN_SETS_FOR_INNER_SOLVES = 256
# Progress is judged after this many steps. This and the two ratios were chosen on decays and peaks.
_STRIDE = 3
# A stride that shrinks the residual to this share needs no inner solve.
_GOOD_NORM_RATIO = 0.8
# A stride that shrinks the worst set's offset to this share needs none either.
_GOOD_OFFSET_RATIO = 0.03
# After this many, the plain iteration takes over.
_MAX_INNER_SOLVES = 12
# Above this relative offset, the whole fit is far from its optimum.
_FAR_OFFSET = 1e-2
# A set straggles if its offset is at least this share of the worst set's.
_STRAGGLER_SHARE = 0.03
# After an inner solve, the damping is at most this times the square of the relative offset.
_DAMPING_PER_SQUARED_OFFSET = 0.1


def solve(batch: Batch[Task], is_shared: HostArray) -> Outcome:
    """The coordinates and their errors have a row for each set. Other fields are of the whole."""
    if is_eager():
        return _solve_on_host(joined(as_numpy(batch), is_shared).prepare(), batch.stacked.errors)
    task = map_leaves(jnp.asarray, joined(batch, is_shared))
    outcome = _solve_compiled(Batch(task))
    is_differentiable = has_derivative(task.options, outcome.status)
    task, outcome = stop_gradient_unless(is_differentiable, (task.with_finite_slopes(), outcome))
    return GlobalProblem(task).with_errors(outcome, batch.stacked.errors)


@ignore_fp_errors
def _solve_on_host(task: Task, errors: Errors) -> Outcome:
    sets = sets_of(task).on_host(task.start, task.box)
    problem = _EagerProblem(replace(task, objective=sets))
    return problem.with_errors(problem.solve(), errors)


class _EagerProblem(SeparableProblem):
    """On the host, with the help of batches where the sets are many."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        sets, self._runs_in_lanes = self.sets, False
        if sets.count >= _MIN_SETS_FOR_LANES and not sets.is_untraced:
            start = sets.points(task.start).one_fit()
            one = replace(task, objective=sets.objectives.one_fit(), start=start)
            is_in_lanes = current_schedule().runs_eagerly_in_lanes
            self._runs_in_lanes = is_in_lanes and first_pass.applies(one)
        # A basis that each set weights anew is no match for lanes, which stay in the cache.
        if self._runs_in_lanes and self.basis is not None and not self.basis.alike:
            self.basis = None

    def systems(self, x: Point, irls_share: IrlsShare) -> System:
        if not self._runs_in_lanes:
            return super().systems(x, irls_share)
        sets = self.sets
        arguments = zipped(sets.objectives, sets.points(x), sets.boxes(self.box), irls_share)
        return _systems_in_lanes(arguments, self.task.rows)

    def first_state(self, method: Method[Evaluation], evaluate: Evaluate) -> State[Evaluation]:
        """Run, and pause to solve some sets alone for the shared parameters that were reached.

        Among many sets, a few need a damping of their own, or far more steps than the rest. If the
        whole is held up far from its optimum, its steps may also have thrown some into another
        valley. Then all begin again from the start, once.
        """
        state, inner_solves = super().first_state(method, evaluate), 0
        if self.sets.count < _MIN_SETS_FOR_INNER_SOLVES or self.sets.is_untraced:
            return state
        while state.running and inner_solves < _MAX_INNER_SOLVES:
            before, until = state.current, state.iterations + _STRIDE
            state = iteration.run(method, state, evaluate, partial(_has_taken, until))
            at = state.current
            assert isinstance(at.model, Arrow)
            if at.model.is_eliminated:
                continue
            offsets, worst_before = self._offsets(at), self._offsets(before).max()
            is_falling = at.norm < _GOOD_NORM_RATIO * before.norm
            is_converging = offsets.max() <= _GOOD_OFFSET_RATIO * worst_before
            if not state.running or is_falling or is_converging:
                continue
            if not inner_solves and at.offset > _FAR_OFFSET * at.norms.influence:
                x = self._solved_alone(at.x, self.start, np.arange(self.sets.count))
            else:
                stragglers = np.flatnonzero(offsets >= _STRAGGLER_SHARE * offsets.max())
                x = self._solved_alone(at.x, at.x, stragglers)
            reached, inner_solves = iteration.init(method, evaluate(x, at)), inner_solves + 1
            # Now that no single set needs damping, it may fall as far as the whole has converged.
            offset = reached.current.offset / reached.current.norms.influence
            damping = np.fmin(state.damping.damping, _DAMPING_PER_SQUARED_OFFSET * offset**2)
            state = reached._replace(
                damping=reached.damping._replace(damping=damping),
                iterations=state.iterations,
                history=state.history,
            )
        return state

    def _offsets(self, at: Evaluation) -> Array:
        """For each set, the most of its residual that one of its own parameters could remove."""
        shares = at.column_projections(at.column_norms) / safe_divisor(at.column_tolerances(1))
        return shares[: -self.sets.shared].reshape(-1, self.sets.count).max(0, initial=0)

    def _solved_alone(self, x: Point, start: Point, chosen: HostArray) -> Point:
        """`x`, with what the `chosen` sets reach alone from `start`, unless that is worse."""
        sets, box = self.sets, self.box or Box.unbounded(x)
        is_shared = np.arange(x.size) >= x.size - sets.shared
        pinned = Box(*(np.where(is_shared, x.coordinates, side) for side in (box.lower, box.upper)))
        batch = assemble(
            Task,
            objective=sets.objectives,
            start=sets.points(start),
            box=sets.boxes(pinned),
            constraints=None,
            options=Options(tolerance=self.tolerance / 2),
            rows=self.task.rows,
            errors="absolute",
        )
        solved = as_numpy(compile_and_run(batch.map(itemgetter(chosen)), tick=lambda count: None))
        costs = np.inf if start is x else self.ordered_systems(x, 1.0).norm[chosen] ** 2 / 2
        is_better, rows = solved.cost <= costs, np.array(sets.by_set(x.coordinates))
        rows[chosen[is_better]] = solved.x.coordinates[is_better]
        return x.at(flat(rows.T[list(sets.order[: sets.own])], x.coordinates[is_shared]))


def _has_taken(steps: Array, state: State[Evaluation]) -> Array:
    return state.iterations >= steps


def _systems_in_lanes(
    arguments: Batch[tuple[Objective, Point, Box | None, IrlsShare]], rows: int
) -> System:
    count, width = arguments.size, blocks.width_for(rows, arguments.one_fit()[1].size)
    length = chunks.cpu_chunk_length(chunks.bytes_per_fit(arguments), width)
    without_boxes = arguments.rearranged(itemgetter(0, 1, 3))
    found = chunks.run_in_chunks(_chunk_in_lanes, without_boxes, range(count), length)
    # Lanes cannot repair a Jacobian, and give NaN for the sine of a huge angle.
    is_broken = ~np.isinf(found.norm) & ~np.isfinite(found.matrix.reshape(count, -1).sum(1))
    if (broken := np.flatnonzero(is_broken)).size:
        chunks.run_in_chunks(_chunk_with_repairs, arguments, broken, width, found)
    return found


def _chunk_with_repairs(
    arguments: Batch[tuple[Objective, Point, Box | None, IrlsShare]], count: Array
) -> System:
    return for_sets(system_of_set, *unzipped(arguments))


def _chunk_in_lanes(arguments: Batch[tuple[Objective, Point, IrlsShare]], count: Array) -> System:
    def system(rows: Objective, x: Point, irls_share: IrlsShare) -> System:
        prepared = replace(rows, slope_at_zero=math.inf).prepare()
        model, norm, influence = evaluators.unrolled_model(prepared, x, irls_share)
        return System(model.system, norm, influence)

    data = arguments.stacked[0].observations
    assert isinstance(data, Data)
    rows = data.y.shape[1] * (1 + jnp.iscomplexobj(data.y))
    width = blocks.width_for(rows, arguments.one_fit()[1].size)
    return blocks.each_in_lanes(system, width, count, *unzipped(arguments))


class _ArrowOptimality(DenseOptimality):
    @staticmethod
    def to_differentiate(task: Task) -> Task:
        return task

    def solve(self, hessian: Product, right: Array) -> Array:
        sets = sets_of(self._task)
        own, size = sets.own, len(sets.order)
        # Sets do not interact, so one product can move the same parameter of all of them.
        parameter = np.repeat(np.arange(size), [sets.count] * own + [1] * sets.shared)
        products = jax.vmap(lambda k: hessian((parameter == k).astype(right.dtype)))(
            jnp.arange(size)
        )
        of_sets = products[:, : own * sets.count].reshape(size, own, sets.count).swapaxes(0, 1)
        matrix = Arrow(
            local=of_sets[:, :own],
            coupling=of_sets[:, own:],
            corner=products[own:, own * sets.count :, None],
            flat_gradient=right,
        )
        return matrix.solve(right, inverse_scale(matrix.column_norms(), True), drops=True)


def _solve_in_trace(batch: Batch[Task]) -> Outcome:
    return for_each_fit(lambda task: SeparableProblem(task.prepare()).solve(), batch)


_GLOBAL = primitive.Kind[Task](
    _solve_in_trace, lambda task: replace(outcome_like(task), residual=None), _ArrowOptimality
)
_solve_compiled = compiled(partial(primitive.solve, _GLOBAL))
