"""A global fit: many data sets with some parameters in common, as one `Problem`.

Its coordinates are the flat ones of `linear.arrow`: each local parameter for all sets in turn, and
then the shared ones. Its linear model is put together from the normal equations of each set.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from operator import attrgetter, itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm import numerics
from jaxlm.codegen.cache import for_host
from jaxlm.core.bounds import Box
from jaxlm.core.checks import ProbedRows
from jaxlm.core.damping import Nielsen
from jaxlm.core.differences import linearize_and_repair
from jaxlm.core.evaluation import Evaluation, Norms, Previous
from jaxlm.core.iteration import Evaluate, Method
from jaxlm.core.minimize import minimize
from jaxlm.core.options import history_length
from jaxlm.core.retraction import FeasibleRetraction
from jaxlm.core.rows import IrlsShare, Probe, Terms
from jaxlm.core.status import Status, first_status
from jaxlm.core.stopping import UntilOptimalOrStalled
from jaxlm.linear.arrow import Arrow, flat, in_chunks_of_sets
from jaxlm.manifolds.point import Point, Slot
from jaxlm.numerics import (
    Array,
    Flag,
    HostArray,
    diagonal,
    dot,
    epsilon,
    namespace,
    norm,
    safe_sqrt,
    underflow_level,
    where,
)
from jaxlm.problems import evaluators, policies, summary
from jaxlm.problems.batched import Batch, for_each_fit, for_each_fit_on_host, zipped
from jaxlm.problems.dense import DenseProblem
from jaxlm.problems.noise import Data
from jaxlm.problems.objective import Objective, terms_of
from jaxlm.problems.on_host import HostObjective, plain_calls
from jaxlm.problems.task import Errors, Outcome, Task, Uncertainty, free_coordinates
from jaxlm.pytrees import T, map_leaves, pytree, static
from jaxlm.tracing.affine import is_affine

# The tightest default. Each set passes the test on its own rows, so the slowest decides the time.
_MIN_TOLERANCE = 1e-9
# As in a batch, damping may vanish faster than Nielsen's third.
_FASTEST_DECAY = 0.1


@pytree
class Sets(Objective):
    """The objective of all sets. The inherited fields are one set's, stacked as in a `Batch`."""

    is_per_set: tuple[bool, ...] = static(default=())  # for each of the inherited arrays
    order: tuple[int, ...] = static(default=())  # one set's coordinates: its own, then the shared
    shared: int = static(default=0)  # the number of shared coordinates
    count: int = static(default=0)  # the number of sets
    slots: tuple[Slot, ...] = static(default=())  # the layout of one set's parameters
    # For a function that is not traced, the objective of each set, which remembers its noise.
    hosts: tuple[HostObjective, ...] = static(default=())
    # How many own coordinates, the first in `order`, enter linearly. Zero if any other can move.
    linear: int = static(default=0)
    has_one_basis: bool = static(default=False)  # whether the sets' models differ in those alone

    @property
    def own(self) -> int:
        """The number of coordinates that each set has to itself."""
        return len(self.order) - self.shared

    @property
    def objectives(self) -> Batch[Objective]:
        own = Objective(**{field.name: getattr(self, field.name) for field in fields(Objective)})
        return Batch(own, self.is_per_set)

    def by_set(self, vector: Array) -> Array:
        """A flat vector as a matrix with a row for each set."""
        xp, own = namespace(vector), len(vector) - self.shared
        common = xp.broadcast_to(vector[own:, None], (self.shared, self.count))
        return self.in_users_order(xp.concatenate([vector[:own].reshape(-1, self.count), common])).T

    def in_users_order(self, rows: Array) -> Array:
        return rows[np.argsort(self.order)]

    def points(self, x: Point) -> Batch[Point]:
        return Batch.per_fit(Point(self.by_set(x.coordinates), (), self.slots))

    def boxes(self, box: Box | None) -> Batch[Box | None]:
        return Batch.per_fit(map_leaves(self.by_set, box))

    def on_host(self, like: Point, box: Box | None) -> "Sets":
        """With `hosts`, if the function is not traced."""
        if not self.is_untraced:
            return self
        batch = zipped(self.objectives, self.points(like), self.boxes(box))
        ones = (batch.select(itemgetter((i, ...))) for i in range(self.count))
        return replace(self, hosts=tuple(HostObjective.of(*one) for one in ones))

    def for_each(self, function: Callable[..., T], x: Point, *rest: object) -> T:
        """`function(rows, x, *rest)` for each set, with its own prepared objective and point."""
        if not self.hosts:
            return for_sets(function, self.objectives, self.points(x), *rest)
        places = Batch.per_fit(np.arange(self.count))
        return for_each_fit_on_host(
            lambda i, *own: function(self.hosts[i], *own), places, self.points(x), *rest
        )

    def prepare(self) -> "Sets":
        return self

    def values(self, x: Point) -> None:
        return None

    def probe(self, norms: Probe, *arguments: object) -> tuple[Array, ...]:
        with numerics.probing():
            return norms(self, *arguments)

    def residual(self, x: Point) -> Array:
        return self.for_each(_residual, x).ravel()

    def terms(self, residual: Array, irls_share: IrlsShare) -> Terms | None:
        if self.is_plain:
            return None
        rows = Batch.per_fit(residual.reshape(self.count, -1))
        observations = self.objectives.rearranged(attrgetter("observations"))
        of_sets = _terms_on_host if numerics.on_host(residual) else _terms
        terms = of_sets(observations, self.loss, rows, irls_share)
        return terms and Terms(*(part.ravel() for part in terms))

    def is_valid(self) -> Flag:
        if namespace(self.observations) is np:
            return Objective.is_valid(self)
        return jnp.all(for_each_fit(lambda rows: rows.prepare().is_valid(), self.objectives))


def _residual(rows: Objective, x: Point) -> Array:
    return rows.residual(x)


_terms = partial(for_each_fit, terms_of)
_terms_on_host = for_host(_terms)


def for_sets(
    function: Callable[..., T], rows: Batch[Objective], x: Batch[Point], *rest: object
) -> T:
    """`function(rows, x, *rest)` for each set, whose objective is prepared first."""
    call = _prepared_on_host if namespace(x) is np else _prepared
    found: T = call(jax.tree_util.Partial(function), rows, x, *rest)
    return found


def _prepared(function: Callable[..., T], rows: Batch[Objective], *rest: object) -> T:
    return for_each_fit(lambda rows, *rest: function(rows.prepare(), *rest), rows, *rest)


_prepared_on_host = for_host(_prepared)


def joined(batch: Batch[Task], is_shared: HostArray) -> Task:
    """A batch as one task. A shared parameter starts at the median, within all its bounds."""
    task, count = batch.stacked, batch.size
    is_linear = _linear_coordinates(task, is_shared)
    order = np.lexsort((~is_linear, is_shared))
    own, xp = int(np.sum(~is_shared)), namespace(task.start, task.box)

    def flattened(vectors: Array, combine: Callable[[Array, int], Array]) -> Array:
        columns = (vectors if vectors.ndim > 1 else vectors[None]).T[order]
        return flat(xp.broadcast_to(columns[:own], (own, count)), combine(columns[own:], 1))

    sets = Sets(
        **vars(task.objective),
        is_per_set=batch.rearranged(attrgetter("objective")).is_per_fit,
        order=tuple(order.tolist()),
        shared=len(order) - own,
        count=count,
        slots=task.start.slots,
        linear=int(is_linear.sum()),
        has_one_basis=bool(is_linear.any()) and _has_one_basis(batch, ~is_shared & ~is_linear),
    )
    box = task.box and Box(flattened(task.box.lower, xp.max), flattened(task.box.upper, xp.min))
    start = Point.of_vector(flattened(task.start.coordinates, xp.nanmedian))
    return replace(task, objective=sets, start=start, box=box, errors=None, mesh=None)


def _linear_coordinates(task: Task, is_shared: HostArray) -> HostArray:
    """A set's own linear coordinates, if its cost is quadratic in all of its own that can move."""
    rows, choices = task.objective, [~is_shared]
    if task.box is not None and namespace(task.box) is np:
        choices.append(~is_shared & ~np.atleast_2d(task.box.fixed).all(0))
    for own in choices if rows.is_plain and not rows.is_untraced else ():
        if is_affine(rows.function, flags_of_parts(own, task.start.slots)):
            return own
    return np.zeros_like(is_shared)


def flags_of_parts(flags: Array, slots: tuple[Slot, ...]) -> list[HostArray]:
    """Flags for the entries of a point's parts, from those for its coordinates."""
    return [part != 0 for part in Point(flags.astype(float), (), slots).parts()]


def _has_one_basis(batch: Batch[Task], is_fixed: HostArray) -> bool:
    """Whether all sets give their function the same x, and have these coordinates fixed alike."""
    box, inputs = batch.stacked.box, attrgetter("objective.function", "objective.data")
    if box is not None and is_fixed.any():
        values = np.atleast_2d(box.lower)[:, is_fixed]
        if (values != values[:1]).any():
            return False
    return batch.rearranged(inputs).is_lone and batch.stacked.objective.forward


def sets_of(task: Task) -> Sets:
    assert isinstance(task.objective, Sets)
    return task.objective


class System(NamedTuple):
    """The normal equations of one set, or stacked for all."""

    matrix: Array  # [JᵀJ Jᵀr]
    norm: Array  # √(2 cost)
    influence: Array  # see `Norms`


def system_of_set(rows: Objective, x: Point, box: Box | None, irls_share: IrlsShare) -> System:
    # The errors of a fit are differentiated, which a repair cannot be.
    is_differentiated = rows.slope_at_zero == 0
    residual, jacobian = (
        rows.linearize(x) if is_differentiated else linearize_and_repair(rows, box, x)
    )
    terms = rows.terms(residual, irls_share)
    factors, weighted, size, influence = evaluators.weigh(residual, terms)
    columns = jacobian.T if factors is None else jacobian.T * factors[None]
    augmented = namespace(columns).concatenate([columns, weighted[None]])
    return System(dot(columns, augmented.T), size, norm(influence))


def _untraced_rounding(rows: Objective, x: Point) -> Array:
    """The rounding error of a set's residual, with any noise that was found in its function."""
    terms, errors = rows.terms(rows.residual(x), 1.0), rows.rounding(x)
    return norm(errors if terms is None else errors * terms.whitened()[0])


class GlobalProblem(DenseProblem):
    """For a task that `joined` has made."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        assert isinstance(task.objective.observations, Data)
        self.sets, y = sets_of(task), task.objective.observations.y
        # For each set, the real rows that hold a datum.
        self._data_counts = (y == y).sum(1, dtype=np.int32) * (task.rows // y.shape[1])

    @property
    def tolerance(self) -> float:
        tolerance = policies.tolerance(self.task)
        if self.task.options.tolerance is not None:
            return tolerance
        resolved = (calls.least_tolerance for calls in map(plain_calls, self.sets.hosts) if calls)
        return max(tolerance, _MIN_TOLERANCE, *resolved)

    def method(self, rows: ProbedRows) -> Method[Evaluation]:
        options = self.task.options
        return Method(
            FeasibleRetraction(self.box),
            Nielsen(policies.initial_damping(options), _FASTEST_DECAY),
            UntilOptimalOrStalled(self.tolerance, options.max_iterations),
            history_length(options),
        )

    def evaluator(self, rows: ProbedRows) -> Evaluate:
        return self._evaluate

    def input_status(self) -> Array:
        sets, counts, xp = self.sets, self._data_counts, namespace(self.start)
        own, box = sets.own, self.box or Box.unbounded(self.start)
        movable = ~sets.by_set(box.fixed)[:, np.array(sets.order)]
        needed = xp.minimum(counts, movable[:, :own].sum(1)).sum() + movable[0, own:].sum()
        too_few = counts.sum() < xp.maximum(needed, 1), Status.TOO_FEW_POINTS
        return xp.int32(first_status(too_few, otherwise=self.task.input_status()))

    def accurate_step(self, rows: ProbedRows) -> None:
        """The sets have no J as a whole."""

    def box_around(self, x: Point) -> Box:
        """The parameters of a set without data have no effect, and need no probe to show it."""
        sets, xp, box = self.sets, namespace(self.start), self.box or Box.unbounded(x)
        is_empty = xp.broadcast_to(self._data_counts[None] == 0, (sets.own, sets.count))
        is_idle = flat(is_empty, xp.zeros(sets.shared, bool))
        return Box(*(where(is_idle, x.coordinates, side) for side in (box.lower, box.upper)))

    def systems(self, x: Point, irls_share: IrlsShare) -> System:
        return self.sets.for_each(system_of_set, x, self.sets.boxes(self.box), irls_share)

    def ordered_systems(self, x: Point, irls_share: IrlsShare) -> System:
        """`systems`, with the matrices as `Arrow.of` takes them: in `Sets.order`, and sets last."""
        if irls_share is not None:
            irls_share = namespace(irls_share).asarray(irls_share, x.coordinates.dtype)
        found, order = self.systems(x, irls_share), np.array(self.sets.order)
        entries = order[:, None], np.r_[order, -1][None]
        (matrix,) = in_chunks_of_sets(
            lambda some: [some[entries].copy()], found.matrix.transpose(1, 2, 0)
        )
        return found._replace(matrix=matrix)

    def solve(self) -> Outcome:
        end = minimize(self)
        assert isinstance(end.model, Arrow)
        return summary.summarize(self.task, end, end.model.information)

    def with_errors(self, whole: Outcome, errors: Errors) -> Outcome:
        """Add the errors, and give them and the coordinates a row for each set."""
        sets, x = self.sets, whole.x
        matrices, norms, _ = self.ordered_systems(x, None)
        known = Arrow.of(matrices, sets.shared).information(free_coordinates(self.task, whole))
        spread = norm(norms)
        if sets.loss is not None:
            spread = summary.dispersion_of(sets.for_each(summary.dispersion_sums, x).sum(0))
        uncertainty = Uncertainty(known, spread, self._data_counts.sum(dtype=np.int32) - known.rank)
        asked = replace(self.task, errors=errors)
        found = summary.with_errors(asked, replace(whole, uncertainty=uncertainty))
        assert found.stderr is not None and found.covariance is not None
        covariance = sets.in_users_order(sets.in_users_order(found.covariance).swapaxes(0, 1))
        return replace(
            found,
            x=Point(sets.by_set(x.coordinates), (), sets.slots),
            active_bounds=None if whole.active_bounds is None else sets.by_set(whole.active_bounds),
            stderr=sets.in_users_order(found.stderr).T,
            covariance=covariance.T,
        )

    def _evaluate(self, x: Point, previous: Previous) -> Evaluation:
        systems = self.ordered_systems(x, evaluators.irls_share_after(previous))
        return self.evaluation(x, systems, previous)

    def evaluation(
        self, x: Point, systems: System, previous: Previous, is_eliminated: Flag | None = None
    ) -> Evaluation:
        """From the `ordered_systems` at `x`."""
        sets, (matrices, norms, influences) = self.sets, systems
        model, xp = Arrow.of(matrices, sets.shared, is_eliminated), namespace(norms)
        own, common = model.split(evaluators.movable_magnitude(x, self.box))
        squares = diagonal(matrices)
        effects = (squares[: len(own)] * own**2).sum(0) + (squares[len(own) :] * common**2).sum(0)
        # Below the last term, arithmetic underflows.
        eps = epsilon(norms)
        roundings = eps * (safe_sqrt(effects) + influences) + underflow_level(norms)
        if sets.hosts:
            roundings = roundings + sets.for_each(_untraced_rounding, x)

        def by_column(of_sets: Array) -> Array:
            local = xp.broadcast_to(of_sets[None], own.shape)
            return flat(local, xp.full(sets.shared, norm(of_sets)))

        sizes = Norms(
            residual=norm(norms),
            influence=norm(influences),
            rounding=norm(roundings),
            column_influence=by_column(influences),
            column_rounding=by_column(roundings),
        )
        return Evaluation.of(x, model, sizes, self.box, previous)

    def _rows(self) -> ProbedRows:
        return self.task.objective

    def _finds_noise(self, end: Point) -> bool:
        def is_noisy(rows: Objective, end: Point, start: Point) -> bool:
            calls = plain_calls(rows)
            return calls is not None and calls.finds_noise(rows, norm(rows.residual(start)), end)

        return bool(np.any(self.sets.for_each(is_noisy, end, self.sets.points(self.start))))
