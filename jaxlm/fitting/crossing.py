"""One end of a profile interval: the distance d along a ray at which ζ(d) reaches its target.

Each round is one solve with the parameter held. The next distance is the secant's. Until a point
outside the interval is known it grows by a limited factor; after that it stays in the bracket,
which is halved when the secant would leave it or is slow.

A solve can land too high, in another minimum or outside the model's domain, but never too low. So
a point inside is certain, and one outside ends the search only once it has been solved from the
point inside that is next to it.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlm.core.box import Box
from jaxlm.core.status import Status, is_success
from jaxlm.core.task import Outcome, Task
from jaxlm.engine import careful
from jaxlm.manifolds.point import Point
from jaxlm.numerics import epsilon, nonzero, root
from jaxlm.pytrees import select

# Of ζ and of the distance, relative to each.
_TOLERANCE = 1e-4
# A longer stride could pass over a ridge into the next valley.
_GROWTH = 3
# A secant that has not arrived after so many rounds takes turns with bisection.
_SECANT_ROUNDS = 8
_MOST_ROUNDS = 120


class Ray(NamedTuple):
    """`step` is about one standard error, and `direction` is dx/dθ for the linear model."""

    coordinate: Array
    sign: Array
    target: Array
    step: Array
    direction: Array
    wanted: Array


class _Search(NamedTuple):
    """`x` solves the profile at `inside`. `confirmed` says that `outside` was solved from it."""

    x: Point
    inside: Array
    outside: Array
    confirmed: Array
    last: tuple[Array, Array]
    trial: Array
    direction: Array
    extrapolate: Array
    rounds: Array
    least: Array
    done: Array
    answer: Array


def find_crossing(task: Task, cost: Array, unit: Array, ray: Ray) -> tuple[Array, Array]:
    """The parameter's value there, NaN if that is not certain, and the least ζ² on the way."""
    assert task.box is not None
    centre = task.start.coordinates[ray.coordinate]
    bound = jnp.where(ray.sign > 0, task.box.upper[ray.coordinate], task.box.lower[ray.coordinate])
    room, zero = jnp.abs(bound - centre), jnp.zeros_like(centre)
    # So many standard errors out, rounding spoils the solves. The interval is open on this side.
    horizon = ray.step * ray.target / epsilon(centre) ** 0.5

    def value_at(distance: Array) -> Array:
        return jnp.where(distance >= room, bound, centre + ray.sign * distance)

    def one_round(search: _Search) -> _Search:
        d = search.trial
        shift = jnp.where(search.extrapolate, search.direction * (d - search.inside), 0)
        outcome = _solve_held(task, search.x, shift, ray.coordinate, value_at(d))
        square = 2 * (outcome.cost - cost) / unit
        square = jnp.where(_is_barred(outcome), jnp.inf, square)
        zeta = root(jnp.maximum(square, 0))
        search = _bracket(search, outcome, zeta < ray.target)._replace(
            least=jnp.minimum(search.least, square)
        )
        solved = is_success(outcome.status)
        width = _TOLERANCE * search.inside + 4 * epsilon(centre) * jnp.abs(centre)
        width = jnp.maximum(width, epsilon(centre) * ray.step)
        closed = search.outside - search.inside <= width
        arrived = jnp.abs(zeta - ray.target) <= _TOLERANCE * ray.target
        at_edge = closed & search.confirmed
        answer = jnp.select(
            [
                search.inside >= jnp.minimum(room, horizon),
                arrived & solved,
                at_edge & (solved | jnp.isinf(zeta)),
            ],
            [jnp.inf, d, search.inside],
            jnp.nan,
        )
        search = _choose_next(search, d, zeta, ray.target, room, closed)
        done = ~jnp.isnan(answer) | at_edge | (search.rounds >= _MOST_ROUNDS)
        return search._replace(done=done, answer=answer)

    # Exact data leave no interval, and data that say nothing of the noise leave no limit.
    limitless = jnp.isinf(ray.target) | jnp.isinf(unit)
    first = _Search(
        x=task.start,
        inside=zero,
        outside=zero + jnp.inf,
        confirmed=jnp.array(False),
        last=(zero, zero),
        trial=jnp.minimum(ray.step * ray.target, room),
        direction=ray.sign * ray.direction,
        extrapolate=jnp.array(True),
        rounds=jnp.int32(0),
        least=zero,
        done=~ray.wanted | limitless | (unit == 0) | (room == 0),
        answer=jnp.where(limitless, jnp.inf, zero),
    )
    last = lax.while_loop(lambda search: ~search.done, one_round, first)
    return jnp.where(ray.wanted, value_at(last.answer), jnp.nan), last.least


def _solve_held(task: Task, x: Point, shift: Array, index: Array, value: Array) -> Outcome:
    assert task.box is not None
    held = jnp.arange(x.size) == index
    box = Box(jnp.where(held, value, task.box.lower), jnp.where(held, value, task.box.upper))
    start = replace(x, coordinates=x.coordinates + x.flat_part(shift))
    return careful.solve(replace(task, start=start, box=box))


def _is_barred(outcome: Outcome) -> Array:
    """Whether the constraints or the model's domain rule this value out."""
    return (outcome.status == int(Status.INFEASIBLE)) | ~jnp.isfinite(outcome.cost)


def _bracket(search: _Search, outcome: Outcome, is_inside: Array) -> _Search:
    d = search.trial
    slope = (outcome.x.coordinates - search.x.coordinates) / nonzero(d - search.inside)
    overtaken = is_inside & (d >= search.outside)
    return search._replace(
        x=select(is_inside, outcome.x, search.x),
        inside=jnp.where(is_inside, d, search.inside),
        outside=jnp.where(overtaken, jnp.inf, jnp.where(is_inside, search.outside, d)),
        confirmed=~is_inside & ~search.extrapolate,
        direction=jnp.where(is_success(outcome.status), slope, 0),
        rounds=search.rounds + 1,
    )


def _choose_next(
    search: _Search, d: Array, zeta: Array, target: Array, room: Array, closed: Array
) -> _Search:
    before, zeta_before = search.last
    secant = d + (target - zeta) * (d - before) / (zeta - zeta_before)
    inside, outside = search.inside, search.outside
    is_open = jnp.isinf(outside)
    farthest = jnp.minimum(_GROWTH * inside, room)
    is_slow = (search.rounds > _SECANT_ROUNDS) & (search.rounds % 2 == 0)
    by_secant = (secant > inside) & (secant < jnp.where(is_open, farthest, outside)) & ~is_slow
    doubted = ~is_open & ~search.confirmed & (closed | (secant >= outside))
    trial = jnp.select(
        [doubted, by_secant, is_open], [outside, secant, farthest], (inside + outside) / 2
    )
    return search._replace(
        last=select(jnp.isfinite(zeta), (d, zeta), search.last),
        trial=trial,
        extrapolate=~doubted & (by_secant | is_open),
    )
