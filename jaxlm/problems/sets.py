"""The fits of a batch as one objective, with the flat coordinates of `linear.arrow`."""

from collections.abc import Callable
from dataclasses import fields, replace
from operator import attrgetter, itemgetter
from typing import cast

import jax
import numpy as np

from jaxlm.codegen.cache import for_host
from jaxlm.core.bounds import Box
from jaxlm.core.rows import IrlsShare, Probe, Terms
from jaxlm.linear.arrow import flat
from jaxlm.manifolds.point import Point, Slot
from jaxlm.numerics import Array, Flag, HostArray, namespace, norm, on_host, probing
from jaxlm.problems.batched import Batch, for_each_fit, for_each_fit_on_host, zipped
from jaxlm.problems.objective import Objective, terms_of
from jaxlm.problems.on_host import HostObjective, PlainCalls, plain_calls
from jaxlm.problems.task import Task
from jaxlm.pytrees import PyTree, T, pytree, static


@pytree
class Sets(Objective):
    """Its other fields are those of one set's objective, stacked as in a `Batch`.

    Attributes:
        is_per_set: Which of their arrays differ from set to set.
        order: The coordinates of one set: first its own, then those that are shared.
        shared: How many of them are.
        count: How many sets there are.
        slots: Those of one set's parameters.
        hosts: For a function that is not traced, the objective of each set. They remember noise.
    """

    is_per_set: tuple[bool, ...] = static(default=())
    order: tuple[int, ...] = static(default=())
    shared: int = static(default=0)
    count: int = static(default=0)
    slots: tuple[Slot, ...] = static(default=())
    hosts: tuple[HostObjective, ...] = static(default=())

    @property
    def objectives(self) -> Batch[Objective]:
        """The objective of each set."""
        own = Objective(**{field.name: getattr(self, field.name) for field in fields(Objective)})
        return Batch(own, self.is_per_set)

    def by_set(self, vector: Array) -> Array:
        """A flat vector with a row for each set."""
        xp, own = namespace(vector), len(vector) - self.shared
        common = xp.broadcast_to(vector[own:, None], (self.shared, self.count))
        return self.in_users_order(xp.concatenate([vector[:own].reshape(-1, self.count), common])).T

    def in_users_order(self, rows: Array) -> Array:
        return rows[np.argsort(self.order)]

    def points(self, x: Point) -> Batch[Point]:
        return Batch.per_fit(Point(self.by_set(x.coordinates), (), self.slots))

    def boxes(self, box: Box | None) -> Batch[Box | None]:
        return Batch.per_fit(jax.tree.map(self.by_set, box))

    def on_host(self, like: Point, box: Box | None) -> "Sets":
        """Ready for plain calls, if it needs those."""
        if not self.is_untraced:
            return self
        batch = zipped(self.objectives, self.points(like), self.boxes(box))
        ones = (batch.select(itemgetter((i, ...))) for i in range(self.count))
        return replace(self, hosts=tuple(HostObjective.of(*one) for one in ones))

    def for_each(self, function: Callable[..., T], x: Point, *rest: PyTree) -> T:
        """`function(rows, x, *rest)` for each set, with its own prepared objective and point."""
        if not self.hosts:
            return for_sets(function, self.objectives, self.points(x), *rest)
        places = Batch.per_fit(np.arange(self.count))
        return for_each_fit_on_host(
            lambda i, *own: function(self.hosts[i], *own), places, self.points(x), *rest
        )

    def plain_calls(self) -> list[PlainCalls]:
        return [calls for calls in map(plain_calls, self.hosts) if calls]

    def finds_noise(self, start: Point, end: Point) -> bool:
        """In any set; see `PlainCalls`."""

        def is_noisy(rows: Objective, end: Point, start: Point) -> bool:
            return cast(PlainCalls, plain_calls(rows)).finds_noise(
                rows, norm(rows.residual(start)), end
            )

        return bool(np.any(self.for_each(is_noisy, end, self.points(start))))

    def prepare(self) -> "Sets":
        return self

    def values(self, x: Point) -> None:
        return None

    def probe(self, norms: Probe, *arguments: PyTree) -> tuple[Array, ...]:
        with probing():
            return norms(self, *arguments)

    def residual(self, x: Point) -> Array:
        return self.for_each(_residual, x).ravel()

    def terms(self, residual: Array, irls_share: IrlsShare) -> Terms | None:
        if self.is_plain:
            return None
        rows, weights = (
            Batch.per_fit(residual.reshape(self.count, -1)),
            (self.objectives.rearranged(attrgetter("observations")), self.loss),
        )
        terms = (_terms_on_host if on_host(residual) else _terms)(*weights, rows, irls_share)
        return terms and Terms(*(part.ravel() for part in terms))

    def is_valid(self) -> Flag:
        if namespace(self.observations) is np:
            return Objective.is_valid(self)
        return for_each_fit(_is_valid, self.objectives).all()


def _is_valid(rows: Objective) -> Flag:
    return rows.prepare().is_valid()


def _residual(rows: Objective, x: Point) -> Array:
    return rows.residual(x)


def _terms(*arguments: PyTree) -> Terms | None:
    return for_each_fit(terms_of, *arguments)


_terms_on_host = for_host(_terms)


def for_sets(
    function: Callable[..., T], rows: Batch[Objective], x: Batch[Point], *rest: PyTree
) -> T:
    """`function(rows, x, *rest)` for each set, whose objective is prepared first."""
    call = _prepared_on_host if namespace(x) is np else _prepared
    found: T = call(jax.tree_util.Partial(function), rows, x, *rest)
    return found


def _prepared(function: Callable[..., T], rows: Batch[Objective], *rest: PyTree) -> T:
    return for_each_fit(lambda rows, *rest: function(rows.prepare(), *rest), rows, *rest)


_prepared_on_host = for_host(_prepared)


def joined(batch: Batch[Task], is_shared: HostArray) -> Task:
    """A batch as one task. A shared parameter starts at the median, within all its bounds."""
    task, count, order = batch.stacked, batch.size, np.argsort(is_shared, kind="stable")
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
    )
    box = task.box and Box(flattened(task.box.lower, xp.max), flattened(task.box.upper, xp.min))
    start = Point.of_vector(flattened(task.start.coordinates, xp.nanmedian))
    return replace(task, objective=sets, start=start, box=box, errors=None, mesh=None)
