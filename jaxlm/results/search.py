"""The solves from many starts: the best of them, and which of them found the same minimum.

The starts are a Latin hypercube over the bounds, or a spread around the user's start.

Two runs found the same minimum if their costs agree and each parameter does, to ∛ε of the range
that was searched. Parameters that a fit's data do not determine are not compared.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxlm.batch.chunks import progress_bar
from jaxlm.codegen.cache import compiled
from jaxlm.core.bounds import Box
from jaxlm.core.options import refuse_watching
from jaxlm.core.status import Status, is_success
from jaxlm.inputs.arrays import as_prng_key, checked_count, is_concrete
from jaxlm.inputs.bounds import per_coordinate
from jaxlm.inputs.layout import Layout
from jaxlm.inputs.problem import UserProblem
from jaxlm.manifolds.elements import is_element
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, epsilon, safe_divisor
from jaxlm.problems.batched import Batch
from jaxlm.problems.task import Outcome
from jaxlm.pytrees import PyTree, pytree
from jaxlm.results.report import Report, Table, format_number
from jaxlm.results.result import AnyArray, Reported, Result, brief

# Between bounds whose ratio is larger, uniform draws would all but miss the lower decades.
_WIDE_RATIO = 1e3
# Costs that agree to this share are equal. It is loose, since a small cost has few digits.
_SAME_COST = 0.01
# Points that agree to this multiple of ε are one minimum, whatever their costs.
_ROUNDINGS = 100
# The table of minima lists this many of them, and as many parameters, so that it fits a screen.
_MAX_LISTED = 6

# Makes a public result from a problem of its own kind and the outcome.
_Wrap = Callable[[Any, Outcome], Result]


@pytree
class Search(Reported):
    """The result of `multistart` or `fit_multistart`.

    Attributes:
        best: The successful run of least cost, as a lone result. If none succeeded, the run of
            least cost.
        runs: All runs, as a batch.
        starts: Where each began.
        basin: For each run, the index in `minima` of the minimum that it found; −1 if it failed.
    """

    best: Any
    runs: Any
    starts: PyTree
    basin: AnyArray

    @property
    def minima(self) -> Any:
        """The distinct minima as a batch, by rising cost. Their number is not known under `jit`."""
        basin, order = np.asarray(self.basin), np.argsort(np.asarray(self.runs.cost), kind="stable")
        found, first = np.unique(basin[order], return_index=True)
        return self.runs[order[first[found >= 0]]]

    @property
    def counts(self) -> np.ndarray:
        """How many runs found each of the `minima`."""
        basin = np.asarray(self.basin)
        return np.bincount(basin[basin >= 0])

    def _has_values(self) -> bool:
        return bool(self.runs._has_values()) and np.ndim(self.basin) == 1

    def _report(self) -> Report:
        minima, counts = self.minima, self.counts
        title = (
            f"{counts.sum():,} of {len(self.basin):,} runs succeeded. "
            f"Distinct minima: {len(counts):,}."
        )
        columns = dict(list(minima._columns().items())[:_MAX_LISTED])
        rows = [
            (
                format_number(minima.cost[i]),
                str(count),
                *(format_number(c[i]) for c in columns.values()),
            )
            for i, count in enumerate(counts[:_MAX_LISTED])
        ]
        header = "cost", "runs", *columns
        table = Table(header, rows, ">" * len(header), omitted=len(counts) - len(rows))
        return [title, *([table] if rows else []), *self._warning(), *self.best._report()]

    def _warning(self) -> list[str]:
        feasible = np.asarray(self.runs.status) != Status.INFEASIBLE
        lowest = np.fmin.reduce(np.asarray(self.runs.cost), where=feasible, initial=np.inf)
        exact = self.best.status == int(Status.ZERO_RESIDUAL)
        if exact or not lowest < (1 - _SAME_COST) * self.best.cost:
            return []
        return [f"A run that failed reached a lower cost, {format_number(lowest)}. See runs."]

    def __repr__(self) -> str:
        return f"Search(best={self.best!r}, basin={brief(self.basin)})"


def search(
    problem: UserProblem, key: object, count: int, spread: PyTree, as_batch: _Wrap, as_lone: _Wrap
) -> Search:
    """Solve the problem from `count` starts, of which the first is its own."""
    refuse_watching(problem.task.options, "with many starts", "Watch one of the solves alone")
    count = checked_count(count, "starts", 1)
    batch = problem.traced_for_batch(count)
    task, widths = batch.task, _widths(spread, batch)
    ranks = np.arange(count, dtype=widths.dtype)
    starts = _draw(task.start, task.box, widths, as_prng_key(key), ranks)
    batch = replace(batch, tasks=batch.tasks.replace(start=Batch.per_fit(starts)), batch=(count,))
    with progress_bar(None, 0, count) as tick:
        batch, outcome = batch.solve(tick)
    best, basin = problem.precision.deliver(_rank(outcome, starts))
    lone, runs = as_lone(problem, best), as_batch(batch, outcome)
    return Search(best=lone, runs=runs, starts=problem.parameters(starts), basin=basin)


def _widths(spread: object, problem: UserProblem) -> Array:
    # An element has no bounds, but its spread is given like those of its tangent vector.
    layout = problem.layout
    if any(slot.kind == "manifold" for slot in layout.slots):
        layout = Layout.of(layout.tangent_tree(np.zeros(layout.size)), "spread")
    widths: Array = problem.precision.cast(per_coordinate(spread, np.nan, "spread", layout, None))
    if is_concrete(widths) and ((np.asarray(widths) < 0) | np.isinf(widths)).any():
        raise ValueError("spread must be finite and not negative: a deviation for each parameter.")
    return widths


@compiled
def _draw(x: Point, box: Box | None, spread: Array, key: Array, ranks: Array) -> Point:
    """A start for each rank, of which rank 0 is x. Where `spread` is NaN, the user gave none."""
    box = box or Box.unbounded(x)
    # Where the starts lie has no bearing on the derivatives of a minimum.
    lower, upper, spread = lax.stop_gradient((box.lower, box.upper, spread))
    x = box.project(x)
    centre = lax.stop_gradient(x.coordinates)
    order, offsets = jax.random.uniform(key, (2, x.size, len(ranks)), ranks.dtype)
    shares = ((jnp.argsort(order).astype(ranks.dtype) + offsets) / len(ranks)).T
    shares = jnp.clip(shares, epsilon(shares), 1 - epsilon(shares))
    is_bounded = jnp.isnan(spread) & jnp.isfinite(lower) & jnp.isfinite(upper)
    spread = jnp.where(jnp.isnan(spread), safe_divisor(jnp.abs(centre)), spread)

    def start(share: Array, rank: Array) -> Point:
        near = centre + spread * ndtri(share)
        near = jnp.where(near < lower, 2 * lower - near, near)
        near = jnp.where(near > upper, 2 * upper - near, near)
        drawn = jnp.where(is_bounded, _between(lower, upper, share, rank % 2 == 1), near)
        return box.move(x, jnp.where((rank == 0) | box.fixed, 0, drawn - centre))

    return jax.vmap(start)(shares, ranks)


def _between(lower: Array, upper: Array, share: Array, by_decades: Array) -> Array:
    ratio = jnp.where(lower * jnp.sign(upper) > 0, upper / safe_divisor(lower), 1)
    is_wide = (ratio > _WIDE_RATIO) | (ratio < 1 / _WIDE_RATIO)
    geometric, linear = lower * ratio**share, lower * (1 - share) + upper * share
    return jnp.where(by_decades & is_wide, geometric, linear)


@compiled
def _rank(outcome: Outcome, starts: Point) -> tuple[Outcome, Array]:
    """The best run, and the basin of each."""
    success = is_success(outcome.status)
    eligible = (success | ~jnp.any(success)) & ~jnp.isnan(outcome.cost)
    best = jnp.argmin(jnp.where(eligible, outcome.cost, jnp.inf))
    return jax.tree.map(lambda a: a[best], outcome), _basins(*lax.stop_gradient((outcome, starts)))


def _basins(outcome: Outcome, starts: Point) -> Array:
    ends, origins, cost = _positions(outcome.x), _positions(starts), outcome.cost
    exact, precision = outcome.status == int(Status.ZERO_RESIDUAL), epsilon(cost)
    ignored = jnp.zeros(ends.shape, bool)
    if outcome.stderr is not None and outcome.dof is not None:
        undetermined = jnp.isinf(outcome.stderr) & (outcome.dof > 0)[:, None]
        ignored = ignored.at[:, : starts.size].set(undetermined)

    def pending(basin: Array) -> Array:
        return is_success(outcome.status) & (basin < 0)

    def label_next(basin: Array) -> Array:
        leader = jnp.argmin(jnp.where(pending(basin), cost, jnp.inf))
        at = ends[leader][None]
        extent = jnp.max(jnp.abs(origins - at), 0, keepdims=True)
        gaps = jnp.where(ignored & ignored[leader][None], 0, jnp.abs(ends - at))
        identical = gaps <= _ROUNDINGS * precision * (jnp.abs(at) + extent)
        near = jnp.all(identical | (gaps <= precision ** (1 / 3) * extent), 1)
        level = (cost <= (1 + _SAME_COST) * cost[leader]) | (exact & exact[leader])
        same = (near & level) | jnp.all(identical, 1) | (jnp.arange(len(cost)) == leader)
        return jnp.where(pending(basin) & same, jnp.max(basin) + 1, basin)

    unlabelled: Array = jnp.full(cost.shape, -1, jnp.int32)
    return lax.while_loop(lambda basin: jnp.any(pending(basin)), label_next, unlabelled)


def _positions(x: Point) -> Array:
    """A row for each run. A group's element counts as its matrix: q and −q are one rotation."""
    elements = [part for part in x.parts() if is_element(part)]
    arrays = jax.tree.leaves([e.as_matrix() if hasattr(e, "as_matrix") else e for e in elements])
    return jnp.concatenate([a.reshape(len(a), -1) for a in (x.coordinates, *arrays)], 1)
