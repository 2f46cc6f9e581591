"""Many starts for one problem: a Latin hypercube over the bounds, or a spread around the start."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxlm.codegen.cache import compiled
from jaxlm.core.bounds import Box
from jaxlm.core.options import refuse_watching
from jaxlm.inputs.arrays import as_prng_key, checked_count, is_concrete
from jaxlm.inputs.bounds import is_pair, per_coordinate
from jaxlm.inputs.labels import aligned_with_start, labels_of
from jaxlm.inputs.layout import Layout, with_arrays
from jaxlm.inputs.problem import UserProblem
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, epsilon, safe_divisor
from jaxlm.problems.batched import Batch
from jaxlm.pytrees import PyTree

# Between bounds whose ratio is larger, uniform draws would all but miss the lower decades.
_WIDE_RATIO = 1e3


def centre_of_bounds(bounds: object, fixed: object, name: str) -> PyTree:
    """A start from the bounds alone."""
    remedy = f"{name} is None, so bounds must be finite and name or list every parameter"
    if not is_pair(bounds):
        raise ValueError(f"{remedy}: (lower, upper).")
    if fixed is not None:
        raise ValueError(
            f"{name} is None, so fixed parameters have no value. Give them equal bounds."
        )
    sides = bounds[0], aligned_with_start(bounds[1], bounds[0], "bounds")
    lower, upper = (with_arrays(side, "bounds") for side in sides)
    try:
        if jax.tree.structure(lower).num_nodes < jax.tree.structure(upper).num_nodes:
            lower, upper = upper, lower
        with np.errstate(invalid="ignore"):
            upper = jax.tree.broadcast(upper, lower)
            centre = jax.tree.map(lambda a, b: a / 2 + b / 2, lower, upper)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{remedy}, on both sides.") from error
    leaves = jax.tree.leaves(centre)
    if not leaves or (is_concrete(leaves) and not all(np.isfinite(a).all() for a in leaves)):
        raise ValueError(f"{remedy}. Otherwise give a start.")
    # Arithmetic with a labelled side gives the centre its labels.
    labelled: PyTree = next((side for side in sides if labels_of(side)), None)
    return centre if labelled is None else 0 * labelled + centre


def with_many_starts(
    problem: UserProblem, key: object, count: int, spread: object
) -> tuple[UserProblem, Point]:
    """The problem as a batch, and its starts, of which the first is the problem's own."""
    refuse_watching(problem.task.options, "with many starts", "Watch one of the solves alone")
    count = checked_count(count, "starts", 1)
    problem = problem.traced_for_batch(count)
    task = problem.task
    widths = _widths(spread, problem)
    starts = _draw(
        task.start, task.box, widths, as_prng_key(key), np.arange(count, dtype=widths.dtype)
    )
    tasks = problem.tasks.replace(start=Batch.per_fit(starts))
    return replace(problem, tasks=tasks, batch=(count,)), starts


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
    lower, upper, spread = jax.lax.stop_gradient((box.lower, box.upper, spread))
    x = box.project(x)
    centre = jax.lax.stop_gradient(x.coordinates)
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
