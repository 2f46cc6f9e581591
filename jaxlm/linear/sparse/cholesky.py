"""A supernodal Cholesky factorization of A = JᵀJ + diag shift = LLᵀ, in batched dense kernels.

`sparse.plan` defines the fronts. Blocks are b × b, and a front has k pivot nodes, with index 1, and
r boundary nodes, with index 2:

    L₁₁ = chol A₁₁,    L₂₁ = A₂₁ L₁₁⁻ᵀ,    A₂₂ ← A₂₂ − L₂₁L₂₁ᵀ.

The entries of Z = A⁻¹ on the pattern of L follow in the reverse order (Takahashi et al., 1973):

    W = L₂₁ L₁₁⁻¹,    Z₂₁ = −Z₂₂ W,    Z₁₁ = (L₁₁L₁₁ᵀ)⁻¹ − Wᵀ Z₂₁.

The factor holds L₁₁⁻¹ in place of L₁₁, so that a solve needs only products. The host keeps each
front's L₁₁⁻¹ and L₂₁ᵀ as dense matrices. A trace keeps the blocks of L₁₁⁻¹ and −L₂₁ where those of
A were, for a `sweep`. A matrix that is not positive definite gives NaN.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.control import Index, Product
from jaxlm.linear.factorizations import inverse_factors
from jaxlm.linear.sparse.blocks import Incidence, Nodes, add_rows, flatten, set_rows, take_rows
from jaxlm.linear.sparse.plan import CostModel, Plan, Stage, Storage, lower_triangle
from jaxlm.numerics import Array, dot, namespace, norm, on_host, where
from jaxlm.pytrees import pytree, static


def factorize(plan: Plan, blocks: Array, shift: Array) -> Array:
    """Factor the matrix in `blocks`, plus a diagonal `shift` that has a row for each node.

    Each step's results take the place of its panels. On the host, `blocks` is overwritten.
    """
    xp, b = namespace(blocks, shift), plan.block
    shift = xp.concatenate([shift, xp.ones((len(plan.diagonal) - len(shift), b), shift.dtype)])
    blocks = add_rows(blocks, plan.diagonal, shift[:, None] * np.eye(b, dtype=shift.dtype)[None])

    def eliminate(blocks: Array, step: Stage, start: Index) -> Array:
        (fronts, k), r = step.pivots.shape, step.boundary.shape[1]
        panel = _read(blocks, start, fronts * (k + r) * k).reshape(fronts, k + r, k, b * b)
        matrices, below = _to_dense(panel[:, :k], b), _to_dense(panel[:, k:], b)
        stored, update = _eliminate_fronts(matrices, below, b)
        blocks = _write(blocks, start, stored)
        return add_rows(blocks, step.updates, _lower_blocks(update, b)) if r else blocks

    return _each_step(plan, eliminate, blocks)


def _eliminate_fronts(matrices: Array, below: Array, b: int) -> tuple[Array, Array]:
    """What is stored, and −L₂₁L₂₁ᵀ, from the lower triangle of A₁₁ and from A₂₁."""
    if isinstance(matrices, np.ndarray):
        inverse: Array = inverse_factors(matrices)
        l21t = inverse @ below.mT
        return flatten([inverse, l21t]), -l21t.mT @ l21t
    # The function around this primitive would compile more kernels, to clear the upper triangle.
    lower = lax.linalg.cholesky_p.bind(_as_symmetric(matrices))
    unit = np.tile(np.eye(lower.shape[1], dtype=lower.dtype), (len(lower), 1, 1))
    inverse = lax.linalg.triangular_solve(lower, unit, left_side=True, lower=True)
    l21 = dot(below, inverse.mT)
    return _to_blocks(jnp.hstack([inverse, -l21]), b), -dot(l21, l21.mT)


@jax.custom_jvp
def _as_symmetric(lower: Array) -> Array:
    """Cholesky's method reads only the lower triangle, but its derivative reads both."""
    return lower


_as_symmetric.defjvps(lambda change, *_: jnp.tril(change) + jnp.tril(change, -1).mT)


def half_solve(plan: Plan, factor: Array, right: Array) -> Array:
    """L⁻¹ right. `right` has one row for each node, which holds b rows of the matrix, flattened."""
    if plan.sweep and not on_host(factor):
        return plan.sweep.forward(factor, right)

    def forward(x: Array, step: Stage, start: Index) -> Array:
        inverse, l21t = _panels(factor, step, start, plan.block)
        y = dot(inverse, _gather(x, step.pivots, plan.block))
        return add_rows(set_rows(x, step.pivots, y), step.boundary, -dot(y.mT, l21t).mT)

    return _each_step(plan, forward, with_spare_row(right))[:-1]


def solve(plan: Plan, factor: Array, right: Array) -> Array:
    """A⁻¹ right."""
    half, b = half_solve(plan, factor, right), plan.block
    if plan.sweep and not on_host(factor):
        return plan.sweep.backward(factor, half)

    def backward(x: Array, step: Stage, start: Index) -> Array:
        inverse, l21t = _panels(factor, step, start, b)
        y = _gather(x, step.pivots, b) - dot(l21t, _gather(x, step.boundary, b))
        return set_rows(x, step.pivots, dot(inverse.mT, y))

    return _each_step(plan, backward, with_spare_row(half), reverse=True)[:-1]


def selected_inverse(plan: Plan, factor: Array) -> Array:
    """The blocks of A⁻¹ on the pattern of L, stored as those of A are."""
    xp, b = namespace(factor), plan.block

    def recur(blocks: Array, step: Stage, start: Index) -> Array:
        inverse, l21t = _panels(factor, step, start, b)
        i, j = np.indices([step.boundary.shape[1]] * 2)
        lower = _to_dense(take_rows(blocks, step.updates[:, np.tril(i * (i + 1) // 2 + j)]), b)
        weights = dot(l21t.mT, inverse)
        cross = -dot(xp.tril(lower) + xp.tril(lower, -1).mT, weights)
        own = dot(inverse.mT, inverse) - dot(weights.mT, cross)
        return _write(blocks, start, _to_blocks(xp.concatenate([own, cross], 1), b))

    return _each_step(plan, recur, xp.zeros_like(factor), reverse=True)


def _each_step(
    plan: Plan, body: Callable[[Array, Stage, Index], Array], carry: Array, reverse: bool = False
) -> Array:
    """Fold `body(carry, step, start)` over the steps. `start` locates the step's first block."""
    direction = -1 if reverse else 1
    for stage in plan.stages[::direction]:
        (steps, fronts, k), r = stage.pivots.shape, stage.boundary.shape[2]
        size = fronts * (k + r) * k
        if steps == 1 or on_host(carry):
            for index in range(steps)[::direction]:
                carry = body(carry, stage.step(index), stage.offset + index * size)
        else:
            starts = stage.offset + np.arange(steps, dtype=np.int32) * size
            each = lambda carry, step: (body(carry, *step), None)  # noqa: E731
            carry, _ = lax.scan(each, carry, (stage, starts), reverse=reverse)
    return carry


def with_spare_row(table: Array) -> Array:
    xp = namespace(table)
    return xp.concatenate([table, xp.zeros((1, *table.shape[1:]), table.dtype)])


def _read(blocks: Array, start: Index, count: int) -> Array:
    if on_host(blocks):
        return blocks[start : start + count]
    return lax.dynamic_slice_in_dim(blocks, start, count, allow_negative_indices=False)


def _write(blocks: Array, start: Index, entries: Array) -> Array:
    rows = entries.reshape(-1, blocks.shape[1])
    if isinstance(blocks, np.ndarray):
        blocks[start : start + len(rows)] = rows
        return blocks
    return lax.dynamic_update_slice_in_dim(blocks, rows, start, 0, allow_negative_indices=False)


def _panels(factor: Array, step: Stage, start: Index, b: int) -> tuple[Array, Array]:
    """L₁₁⁻¹ and L₂₁ᵀ for each front."""
    (fronts, k), r = step.pivots.shape, step.boundary.shape[1]
    stored = _read(factor, start, fronts * (k + r) * k)
    if not on_host(factor):
        dense = _to_dense(stored.reshape(fronts, k + r, k, b * b), b)
        return dense[:, : k * b], -dense[:, k * b :].mT
    inverse, l21t = stored[: fronts * k * k], stored[fronts * k * k :]
    return inverse.reshape(fronts, k * b, k * b), l21t.reshape(fronts, k * b, r * b)


def _gather(table: Array, nodes: Array, b: int) -> Array:
    """The rows of `table` at the `nodes` of each front, as one matrix for each front."""
    return take_rows(table, nodes).reshape(len(nodes), nodes.shape[1] * b, table.shape[1] // b)


def _to_dense(blocks: Array, b: int) -> Array:
    fronts, rows, columns, _ = blocks.shape
    tiles = blocks.reshape(fronts, rows, columns, b, b).swapaxes(2, 3)
    return tiles.reshape(fronts, rows * b, columns * b)


def _lower_blocks(dense: Array, b: int) -> Array:
    fronts, r = len(dense), dense.shape[1] // b
    i, j = lower_triangle(r)
    if not on_host(dense):
        return _to_blocks(dense, b)[:, i, j]
    # Each row of a block is one run of memory.
    runs = (i[:, None] * b + np.arange(b)) * r + j[:, None]
    return dense.reshape(fronts, -1, b).take(runs, 1)


def _to_blocks(dense: Array, b: int) -> Array:
    fronts, rows, columns = len(dense), dense.shape[1] // b, dense.shape[2] // b
    tiles = dense.reshape(fronts, rows, b, columns, b).swapaxes(2, 3)
    return tiles.reshape(fronts, rows, columns, b * b)


@pytree
class Direct:
    """The `Solver` that factorizes the normal equations."""

    plan: Plan
    of_factors: Sequence[Array]  # for each group, where the blocks of each factor are stored
    of_variables: Sequence[Array]  # for each kind, where the blocks of each variable are stored
    nodes: Nodes = static()

    @classmethod
    def of(cls, incidence: Incidence, machine: CostModel, max_entries: float) -> "Direct | None":
        nodes = Nodes.of(incidence.kinds)
        found = cls.with_fill(incidence, nodes, np.zeros((0, 2), int), machine, max_entries)
        return found and found[0]

    @classmethod
    def with_fill(
        cls,
        incidence: Incidence,
        nodes: Nodes,
        fill: np.ndarray,
        machine: CostModel,
        max_entries: float,
    ) -> "tuple[Direct, Storage] | None":
        """A solver that also stores the blocks of the pairs of nodes in `fill`."""
        pairs = np.concatenate([np.column_stack(nodes.adjacency(incidence).nonzero()), fill])
        storage = Storage.of(nodes.count, pairs, nodes.block, machine, max_entries)
        if storage is None:
            return None
        factors = [nodes.of_factors(incidence, group) for group in incidence.groups]
        variables = [nodes.of_variables(k, np.arange(nodes.kinds[k].variables)) for k in nodes.kept]
        of_factors, of_variables = (
            [storage.locate(table[:, :, None], table[:, None, :]) for table in tables]
            for tables in (factors, variables)
        )
        return cls(storage.plan(), of_factors, of_variables, nodes), storage

    def assemble(self, incidence: Incidence, jacobians: Sequence[Array]) -> Array:
        """The stored blocks of JᵀJ."""
        shape = self.plan.blocks, self.nodes.block**2
        blocks = namespace(jacobians[0]).zeros(shape, jacobians[0].dtype)
        for group, jacobian in enumerate(jacobians):
            gram = self.nodes.gram(incidence, group, jacobian)
            blocks = add_rows(blocks, self.of_factors[group], gram)
        return blocks

    def inverse(self, incidence: Incidence, jacobians: Sequence[Array], shift: Array) -> Product:
        return self.inverse_from(incidence, self.factorize(incidence, jacobians, shift))

    def factorize(self, incidence: Incidence, jacobians: Sequence[Array], shift: Array) -> Array:
        return self.factorize_blocks(incidence, self.assemble(incidence, jacobians), shift)

    def factorize_blocks(self, incidence: Incidence, blocks: Array, shift: Array) -> Array:
        """Factor the assembled `blocks` plus diag `shift`. The host overwrites `blocks`."""
        shift = self.nodes.pack(incidence.tables(shift), padding=1)
        return factorize(self.plan, blocks, shift)

    def inverse_from(self, incidence: Incidence, factor: Array) -> Product:
        def inverse(right: Array) -> Array:
            packed = solve(self.plan, factor, self.nodes.pack(incidence.tables(right)))
            return self.nodes.unpack(packed)

        return inverse

    def dual_norm(self, incidence: Incidence, factor: Array, vector: Array) -> Array:
        """√(vᵀA⁻¹v)."""
        packed = self.nodes.pack(incidence.tables(vector))
        return norm(half_solve(self.plan, factor, packed).ravel())

    def variable_blocks(self, stored: Array) -> list[Array]:
        """For each kind, the diagonal block of a stored matrix that belongs to each variable."""
        b, result = self.nodes.block, []
        for places, (count, dim) in zip(self.of_variables, self.nodes.kinds, strict=True):
            tiles = take_rows(stored, places).reshape(*places.shape, b, b)
            is_stored = (places != self.plan.blocks - 1)[..., None, None]
            tiles = where(is_stored, tiles, tiles.transpose(0, 2, 1, 4, 3))
            whole = tiles.swapaxes(2, 3).reshape(count, places.shape[1] * b, -1)[:, :dim, :dim]
            result.append((whole + whole.mT) / 2)
        return result

    def add_variable_blocks(self, stored: Array, blocks: Sequence[Array]) -> Array:
        """Add a symmetric matrix to the diagonal block of each variable in a stored matrix."""
        for kind, (places, block) in enumerate(zip(self.of_variables, blocks, strict=True)):
            tiles = self.nodes.cut(kind, self.nodes.cut(kind, block).transpose(0, 2, 3, 1))
            stored = add_rows(stored, places, tiles.swapaxes(2, 3))
        return stored

    def part_of_inverse(self, factor: Array, rows: Array, columns: Array) -> Array:
        """The entries of A⁻¹ at these tangent coordinates."""
        count, b = self.nodes.count, self.nodes.block
        entries = namespace(factor).arange(count * b)
        places = self.nodes.unpack(entries.reshape(count, b))
        units = (entries[:, None] == places[columns][None]).astype(factor.dtype)
        solved = solve(self.plan, factor, units.reshape(count, -1))
        return solved.reshape(count * b, -1)[places[rows]]
