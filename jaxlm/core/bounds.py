"""Bounds on the parameters, and the damped step that respects them.

A coordinate on a bound is frozen while the gradient pushes it outward. If the damped step over
the others leaves the box, it is cut back, the coordinates that it stopped on are pinned, and the
rest are solved for again. Of the two ways to cut it back, stopping at the first bound always
lowers the model and projecting often lowers it more; the better one is taken. A fixed parameter
is one whose bounds are equal.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlm.control import is_known_true, while_loop
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag, all_true, namespace, on_host, safe_divisor, where
from jaxlm.pytrees import pytree


class _Search(NamedTuple):
    feasible: Array  # the best step so far that stays in the box
    target: Array  # the step that was solved last
    free: Array  # the coordinates that are not pinned


@pytree
class Box:
    lower: Array
    upper: Array

    @classmethod
    def unbounded(cls, x: Point) -> "Box":
        everywhere = namespace(x.coordinates).full_like(x.coordinates, np.inf)
        return cls(-everywhere, everywhere)

    @property
    def fixed(self) -> Array:
        return self.lower == self.upper

    def holding(self, x: Point, fixed: Array) -> "Box":
        """With the `fixed` coordinates held where `x` has them."""
        return Box(*(where(fixed, x.coordinates, side) for side in (self.lower, self.upper)))

    def is_valid(self) -> Flag:
        return ((self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)).all()

    def clip(self, coordinates: Array) -> Array:
        xp = namespace(coordinates, self.lower)
        return xp.minimum(xp.maximum(coordinates, self.lower), self.upper)

    def project(self, x: Point) -> Point:
        return x.at(self.clip(x.coordinates))

    def free(self, x: Point, gradient: Array) -> Array:
        """The coordinates that are neither fixed nor pushed against a bound."""
        at = x.coordinates
        held = ((at <= self.lower) & (gradient >= 0)) | ((at >= self.upper) & (gradient <= 0))
        return ~(held | self.fixed)

    def is_known_inside(self, x: Point, step: Array) -> bool:
        """Whether the step is known to stay off the bounds, so that they can be ignored."""
        if not on_host(step):
            return False
        reached = x.coordinates + step
        return bool(all_true((self.lower < reached) & (reached < self.upper)))

    def move(self, x: Point, step: Array, roughly: bool = False) -> Point:
        """Take the step, landing exactly on any bound that it reaches."""
        moved = x.move(step, roughly)
        at = where(step <= self.lower - x.coordinates, self.lower, self.clip(moved.coordinates))
        return moved.at(where(step >= self.upper - x.coordinates, self.upper, at))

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
        xp, low, high = namespace(step), self.lower - x.coordinates, self.upper - x.coordinates

        def leaves_box(search: _Search) -> Flag:
            return (search.free & ((search.target < low) | (search.target > high))).any()

        def cut_back(search: _Search) -> tuple[Array, Array]:
            """The better of the two cut-back steps, and the coordinates that it pins."""
            projected = search.target.clip(low, high)
            outside = projected != search.target
            direction = search.target - search.feasible
            reach = where(outside, (projected - search.feasible) / safe_divisor(direction), 1)
            first = outside & (reach <= reach.min())
            stopped = where(first, projected, search.feasible + reach.min() * direction)
            project = decrease(projected) >= decrease(stopped)
            return where(project, projected, stopped), where(project, outside, first)

        def pin_and_solve(search: _Search) -> _Search:
            feasible, pinned = cut_back(search)
            free = search.free & ~pinned
            shift = where(free, 0, feasible)
            return _Search(feasible, shift + solve(free, shift), free)

        search = _Search(xp.zeros_like(step), step, free)
        if is_known_true(~leaves_box(search)):
            return step
        if rounds is None:
            # A non-finite step pins nothing, and is rejected later.
            return while_loop(
                lambda s: leaves_box(s) & xp.isfinite(s.target).all(), pin_and_solve, search
            ).target
        for _ in range(rounds):
            search = pin_and_solve(search)
        return cut_back(search)[0]


def move(box: Box | None, x: Point, step: Array, roughly: bool = False) -> Point:
    return x.move(step, roughly) if box is None else box.move(x, step, roughly)
