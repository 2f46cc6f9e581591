"""A group of factors as the solver sees it: whitened residuals and Jacobians, for all at once.

A robust loss is applied to each factor's squared norm z. Scaling its rows by √ρ′(z) gives a model
with the true gradient, and a curvature that never overshoots.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.core.objective import Objective
from jaxlm.graph.noise import Deviations, Information
from jaxlm.linear.sparse.incidence import Incidence
from jaxlm.linear.sparse.indexing import rows_of
from jaxlm.linear.sparse.small import inner
from jaxlm.manifolds.point import Point, Slot
from jaxlm.numerics import root
from jaxlm.pytrees import PyTree, pytree, static


@pytree
class Group:
    """`objective` is one factor's, over a point with these `slots`, with the data of all."""

    objective: Objective
    noise: Deviations | Information | None
    slots: tuple[Slot, ...] = static()

    def prepare(self) -> "Group":
        return replace(self, noise=self.noise and self.noise.prepare())

    def is_valid(self) -> Array:
        return self.objective.is_valid() & (self.noise is None or self.noise.is_valid())

    def gather(self, x: Point, incidence: Incidence, group: int) -> Point:
        """The point that each factor sees, with the factors along the first axis."""
        kinds = [kind for kind, slot in enumerate(x.slots) if slot.kind == "manifold"]
        held = dict(zip(kinds, x.elements, strict=True))
        elements = tuple(
            [rows_of(leaf, slot.indices) for leaf in held[slot.kind]]
            for slot in incidence.slots(group)
            if slot.kind in held
        )
        return Point(incidence.gather(x.coordinates, group), elements, self.slots)

    def residuals(self, seen: Point) -> Array:
        return self._whiten(self._each(Objective.residual, seen)[..., None])[..., 0]

    def linearize(self, seen: Point) -> tuple[Array, Array]:
        residuals, jacobians = self._each(Objective.linearize, seen)
        return self._whiten(residuals[..., None])[..., 0], self._whiten(jacobians)

    def weigh(self, residuals: Array) -> tuple[Array, Array]:
        """Twice the cost of each factor, and the scale of its rows."""
        squares = inner(residuals, residuals, 1)
        if self.objective.loss is None:
            return squares, jnp.ones_like(squares)
        value, slope, _ = self.objective.loss.profile(squares)
        return value, root(slope)

    def _each(self, method: Any, seen: Point) -> PyTree:
        def one(x: Point, data: PyTree) -> PyTree:
            return method(replace(self.objective, data=data), x)

        axes = jax.tree.map(lambda leaf: 0 if leaf.ndim else None, self.objective.data)
        return jax.vmap(one, (0, axes))(seen, self.objective.data)

    def _whiten(self, columns: Array) -> Array:
        return columns if self.noise is None else self.noise.whiten(columns)
