"""The entries of a sparse Jacobian, from a few products with it.

Columns that share no row get one colour (Curtis, Powell and Reid, 1974). One product of J with the
sum of a colour's unit vectors then shows all their entries. A dense column just takes a colour of
its own. A dense row would give every column one, so it is taken by a product with Jᵀ instead.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxlm.control import are_known_true, for_each_row, while_loop
from jaxlm.core.bounds import Box, move
from jaxlm.core.differences import difference_quotient
from jaxlm.linear.sparse.blocks import Kind, set_rows, take_rows
from jaxlm.linear.sparse.matrix import Packing, Pattern, packing_of
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, HostArray, epsilon, namespace, safe_divisor, where
from jaxlm.pytrees import pytree, static
from jaxlm.tracing.derivatives import push

# The most entries of the products that are taken at once, which bounds their memory.
_PRODUCT_ENTRIES = 1 << 22


def colour_columns(pattern: scipy.sparse.csc_array) -> HostArray:
    """Each column in turn takes the first colour that none of its rows has yet."""
    rows, colours = pattern.indices.tolist(), []
    # For each row, its colours as the bits of an integer.
    taken = [0] * pattern.shape[0]
    for start, end in pairwise(pattern.indptr.tolist()):
        own, used = rows[start:end], 0
        for row in own:
            used |= taken[row]
        first_free = ~used & (used + 1)
        for row in own:
            taken[row] |= first_free
        colours.append(first_free.bit_length() - 1)
    return np.array(colours, np.int32)


@pytree
class Colouring:
    """A pattern's entries, and the products that they are read from."""

    rows: HostArray  # of each entry
    columns: HostArray  # of each entry
    colours: HostArray  # of each column
    pulled: HostArray  # the rows that are taken by reverse mode
    sources: HostArray  # where each entry is in the products with J, followed by those with Jᵀ
    packing: Packing
    count: int = static()  # of colours

    def entries(
        self, near: Callable[[Array], Array], zero: Array, forward: bool
    ) -> tuple[Array, Array]:
        """The value of the function `near` at a step of `zero`, and the entries of its Jacobian."""

        def product(colour: Array) -> tuple[Array, Array]:
            seed = (self.colours == colour).astype(zero.dtype)
            if forward:
                return jax.jvp(near, (zero,), (seed,))
            return near(zero), push(near, zero, seed, forward=False)

        colours = np.arange(self.count, dtype=np.int32)
        at_once = max(_PRODUCT_ENTRIES // max(len(self.rows) // self.count, len(zero)), 1)
        if self.count <= at_once:
            value, products = jax.vmap(product, out_axes=(None, 0))(colours)
        else:
            value = near(zero)
            products = jax.lax.map(lambda c: product(c)[1], colours, batch_size=at_once)
        table = products.ravel()
        if len(self.pulled):
            units = jax.nn.one_hot(self.pulled, len(value), dtype=value.dtype)
            table = jnp.append(table, jax.vmap(jax.vjp(near, zero)[1])(units)[0])
        return value, take_rows(table, self.sources)

    def to_dense(self, entries: Array, rows: int) -> Array:
        """For a covariance, which is dense anyway."""
        size = len(self.colours)
        flat = namespace(entries).zeros(rows * size, entries.dtype)
        return set_rows(flat, self.rows * size + self.columns, entries).reshape(rows, size)

    def repaired(
        self,
        function: Callable[[Point], Array],
        x: Point,
        value: Array,
        entries: Array,
        box: Box | None,
    ) -> Array:
        """Replace the entries that are not finite by differences, as `core.differences` does."""
        xp = namespace(entries)
        if are_known_true(xp.isfinite(entries)):
            return entries
        if box is not None:
            entries = where(take_rows(box.fixed, self.columns), 0, entries)
        lengths = epsilon(value) ** (1 / 3) * safe_divisor(x.magnitude())
        is_pushed = self.sources < self.count * len(value)

        def change(step: Array) -> tuple[Array, Array]:
            moved = move(box, x, step, roughly=True)
            taken = x.step_taken(moved, step)
            return take_rows(function(moved) - value, self.rows), take_rows(taken, self.columns)

        def mend_colour(state: tuple[Array, Array]) -> tuple[Array, Array]:
            """Upward first; downward if the function is not defined there, or at a bound."""
            entries, turn = state
            is_moved = self.colours == turn // 2
            step = where(is_moved, where(turn % 2 == 0, lengths, -lengths), 0)
            slopes = difference_quotient(*for_each_row(change, xp.stack([step / 2, step])))
            mends = take_rows(is_moved, self.columns) & is_pushed & ~xp.isfinite(entries)
            return where(mends, slopes, entries), turn + 1

        def is_broken(state: tuple[Array, Array]) -> Array:
            entries, turn = state
            return (turn < 2 * self.count) & ~xp.isfinite(entries).all() & xp.isfinite(value).all()

        return while_loop(is_broken, mend_colour, (entries, xp.int32(0)))[0]


@lru_cache(maxsize=8)
def colouring_of(pattern: Pattern, kinds: tuple[Kind, ...], reverse: bool) -> Colouring:
    """Without `reverse` mode, the dense rows are coloured like the others."""
    (count, size), rows, columns = pattern.shape, pattern.rows, pattern.columns
    is_pulled = pattern.dense_rows() & reverse
    is_pushed = ~is_pulled[rows]
    pushed = np.ones(is_pushed.sum(), bool), (rows[is_pushed], columns[is_pushed])
    colours = colour_columns(scipy.sparse.csc_array(pushed, pattern.shape))
    products = int(colours.max()) + 1
    in_pushed = colours[columns] * np.int64(count) + rows
    in_pulled = products * count + (is_pulled.cumsum()[rows] - 1) * size + columns
    sources = np.where(is_pushed, in_pushed, in_pulled)
    return Colouring(
        rows=rows,
        columns=columns,
        colours=colours,
        pulled=np.flatnonzero(is_pulled).astype(np.int32),
        sources=sources.astype(np.int32 if sources.max(initial=0) < 2**31 else np.int64),
        packing=packing_of(pattern, kinds),
        count=products,
    )
