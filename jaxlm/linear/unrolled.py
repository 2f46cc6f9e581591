"""The fast model for a few parameters: the normal equations, with Cholesky written out.

Every operation is on scalars, so that over a batch each becomes one vector instruction. The
lower triangle of [J r]ᵀ[J r] is factored as LLᵀ. Its last row then holds L⁻¹Jᵀr, whose norm is
the offset, and one back substitution gives the step. Squaring J doubles the digits that
ill-conditioning costs, so the offset is withheld unless every pivot is sound.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.linear.model import Subproblem
from jaxlm.numerics import epsilon
from jaxlm.pytrees import pytree, static

Groups = tuple[tuple[int, ...], ...]
Entries = Callable[[int, int], Array]

_CALL = "jaxlm_sum_products_"


def lower_pairs(size: int) -> Groups:
    return tuple((i, j) for i in range(size) for j in range(i + 1))


def products_of(vectors: Sequence[Array], groups: Groups) -> list[Array]:
    return [reduce(lax.mul, [vectors[i] for i in group]) for group in groups]


def reduce_products(vectors: Sequence[Array], groups: Groups) -> list[Array]:
    """Sum each group's product over the first axis, all in one pass."""
    terms = products_of(vectors, groups)
    zeros = [jnp.zeros((), term.dtype) for term in terms]
    return list(lax.reduce(terms, zeros, lambda a, b: list(map(lax.add, a, b)), (0,)))


def sum_products(vectors: Sequence[Array], groups: Groups) -> list[Array]:
    """`reduce_products` as a call named for its groups, which a batch schedule may replace."""

    def call(*vectors: Array) -> list[Array]:
        return reduce_products(vectors, groups)

    call.__name__ = _CALL + "_".join("x".join(map(str, group)) for group in groups)
    return list(jax.jit(call)(*vectors))


def is_sum_of_products(name: str) -> bool:
    return name.startswith(_CALL)


def groups_of(name: str) -> Groups:
    return tuple(tuple(map(int, group.split("x"))) for group in name.removeprefix(_CALL).split("_"))


def _total(terms: Sequence[Array], start: Array) -> Array:
    return reduce(lax.add, terms, start)


class Cholesky:
    """L for a symmetric matrix given by its lower entries. Coordinates not `free` are left out."""

    def __init__(self, entry: Entries, free: Array) -> None:
        self.size = len(free)
        self.low: dict[tuple[int, int], Array] = {}
        self.inverse_diagonal: list[Array] = []
        self.sound = jnp.array(True)
        for j in range(self.size):
            diagonal = entry(j, j)
            pivot = self._eliminate(diagonal, j, [self.low[j, k] for k in range(j)])
            self.inverse_diagonal.append(jnp.where(free[j], lax.rsqrt(pivot), 0))
            # A third of the digits must survive, and no product may have underflowed.
            unit = epsilon(pivot)
            least = unit ** (2 / 3) * diagonal + jnp.finfo(pivot.dtype).tiny / unit
            self.sound &= ~free[j] | (pivot > least)
            for i in range(j + 1, self.size):
                rest = self._eliminate(entry(i, j), j, [self.low[i, k] for k in range(j)])
                self.low[i, j] = rest * self.inverse_diagonal[j]

    def _eliminate(self, value: Array, row: int, known: Sequence[Array]) -> Array:
        return reduce(lax.sub, [self.low[row, k] * x for k, x in enumerate(known)], value)

    def forward(self, right: Sequence[Array]) -> list[Array]:
        """L⁻¹ right."""
        solved: list[Array] = []
        for i, value in enumerate(right):
            solved.append(self._eliminate(value, i, solved) * self.inverse_diagonal[i])
        return solved

    def solve(self, right: Sequence[Array]) -> list[Array]:
        """(LLᵀ)⁻¹ right."""
        solved = self.forward(right)
        for i in reversed(range(self.size)):
            known = [self.low[k, i] * solved[k] for k in range(i + 1, self.size)]
            solved[i] = reduce(lax.sub, known, solved[i]) * self.inverse_diagonal[i]
        return solved

    def inverse(self, scale: Array) -> Array:
        """(LLᵀ)⁻¹, with its rows and columns multiplied by `scale`."""
        zero, units = jnp.zeros((), scale.dtype), list(scale)
        indices = range(self.size)
        half = [self.forward([units[j] if i == j else zero for i in indices]) for j in indices]
        entries = {
            (i, j): _total([half[i][k] * half[j][k] for k in range(i, self.size)], zero)
            for i, j in lower_pairs(self.size)
        }
        flat = [entries[max(i, j), min(i, j)] for i in indices for j in indices]
        return jnp.stack(flat).reshape(self.size, self.size)


def packed_entries(packed: Sequence[Array] | Array) -> Entries:
    """Read a symmetric matrix that is stored in the order of `lower_pairs`."""
    return lambda i, j: packed[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)]


@pytree
class Unrolled:
    """`packed` is the lower triangle of JᵀJ, row by row, followed by Jᵀr."""

    packed: Array
    size: int = static()

    @property
    def entry(self) -> Entries:
        return packed_entries(list(self.packed))

    def column_norms(self) -> Array:
        entry = self.entry
        return jnp.sqrt(jnp.stack([entry(j, j) for j in range(self.size)]))

    def slope(self, unit: Array) -> Array:
        return self.packed[-self.size :] * (1 / unit)

    def change(self, step: Array) -> Array:
        square = jnp.sum(step * jnp.stack(self._times(step)))
        return jnp.sqrt(jnp.maximum(square, 0))

    def offset(self, free: Array) -> Array:
        factor = Cholesky(self.entry, free)
        first, *rest = (x * x for x in factor.forward(list(self.packed[-self.size :])))
        return jnp.where(factor.sound, jnp.sqrt(_total(rest, first)), jnp.inf)

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem:
        entry, gradient = self.entry, list(self.packed[-self.size :])
        if shift is not None:
            gradient = list(map(lax.add, gradient, self._times(shift)))

        def step(damping: Array) -> Array:
            added = list(damping * scale**2)
            factor = Cholesky(
                lambda i, j: entry(i, j) + added[i] if i == j else entry(i, j), free & (scale > 0)
            )
            return -jnp.stack(factor.solve(gradient))

        return Subproblem(step)

    def _times(self, vector: Array) -> list[Array]:
        entry, (first, *rest) = self.entry, vector
        return [
            _total([entry(i, j) * x for j, x in enumerate(rest, 1)], entry(i, 0) * first)
            for i in range(self.size)
        ]
