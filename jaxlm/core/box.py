"""Bounds on the parameters, and the damped step that respects them.

A coordinate on a bound is frozen while the gradient pushes it outward. If the damped step over
the others leaves the box, it is cut back, the coordinates that it stopped on are pinned, and the
rest are solved for again. Of the two ways to cut it back, stopping at the first bound always
lowers the model and projecting often lowers it more; the better one is taken. A fixed parameter
is one whose bounds are equal.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlm.manifolds.point import Point
from jaxlm.numerics import nonzero
from jaxlm.pytrees import pytree


class _Search(NamedTuple):
    feasible: Array
    target: Array
    free: Array


@pytree
class Box:
    lower: Array
    upper: Array

    @property
    def fixed(self) -> Array:
        return self.lower == self.upper

    def is_valid(self) -> Array:
        return jnp.all(
            (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        )

    def project(self, x: Point) -> Point:
        return replace(x, coordinates=jnp.clip(x.coordinates, self.lower, self.upper))

    def free(self, x: Point, slope: Array) -> Array:
        at = x.coordinates
        held = ((at <= self.lower) & (slope >= 0)) | ((at >= self.upper) & (slope <= 0))
        return ~(held | self.fixed)

    def move(self, x: Point, step: Array) -> Point:
        """Take the step, landing exactly on any bound that it reaches."""
        moved = self.project(x.move(step))
        at = jnp.where(step <= self.lower - x.coordinates, self.lower, moved.coordinates)
        at = jnp.where(step >= self.upper - x.coordinates, self.upper, at)
        return replace(moved, coordinates=at)

    def restrict(
        self,
        x: Point,
        step: Array,
        free: Array,
        solve: Callable[[Array, Array], Array],
        decrease: Callable[[Array], Array],
        rounds: int | None,
    ) -> Array:
        """Bring `step` into the box, solving again `rounds` times, or until it fits.

        `solve(free, shift)` is the damped step with the other coordinates pinned at `shift`.
        """
        low, high = self.lower - x.coordinates, self.upper - x.coordinates

        def leaves_box(search: _Search) -> Array:
            return jnp.any(search.free & ((search.target < low) | (search.target > high)))

        def cut_back(search: _Search) -> tuple[Array, Array]:
            projected = jnp.clip(search.target, low, high)
            outside = projected != search.target
            direction = search.target - search.feasible
            reach = jnp.where(outside, (projected - search.feasible) / nonzero(direction), 1)
            first = outside & (reach <= jnp.min(reach))
            stopped = jnp.where(first, projected, search.feasible + jnp.min(reach) * direction)
            project = decrease(projected) >= decrease(stopped)
            return jnp.where(project, projected, stopped), jnp.where(project, outside, first)

        def pin_and_solve(search: _Search) -> _Search:
            feasible, pinned = cut_back(search)
            free = search.free & ~pinned
            shift = jnp.where(free, 0, feasible)
            return _Search(feasible, shift + solve(free, shift), free)

        search = _Search(jnp.zeros_like(step), step, free)
        if rounds is None:
            # A non-finite step pins nothing, and is rejected later.
            return lax.while_loop(
                lambda s: leaves_box(s) & jnp.all(jnp.isfinite(s.target)), pin_and_solve, search
            ).target
        for _ in range(rounds):
            search = pin_and_solve(search)
        return cut_back(search)[0]


def move(box: Box | None, x: Point, step: Array) -> Point:
    return x.move(step) if box is None else box.move(x, step)
