"""A supernodal Cholesky factorization of A = JᵀJ + diag shift = LLᵀ, in batched dense kernels.

`sparse.plan` defines the fronts. Blocks are b × b, and a front has k pivot nodes, with index 1, and
r boundary nodes, with index 2:

    L₁₁ = chol A₁₁,    L₂₁ = A₂₁ L₁₁⁻ᵀ,    A₂₂ ← A₂₂ − L₂₁L₂₁ᵀ.

The entries of Z = A⁻¹ on the pattern of L follow in the reverse order (Takahashi et al., 1973):

    W = L₂₁ L₁₁⁻¹,    Z₂₁ = −Z₂₂ W,    Z₁₁ = (L₁₁L₁₁ᵀ)⁻¹ − Wᵀ Z₂₁.

NumPy has no triangular solve for a stack, so the host keeps L₁₁⁻¹ in place of L₁₁. A matrix that is
not positive definite gives NaN.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jax import lax

from jaxlm.control import Index, Product
from jaxlm.linear.factorizations import inverse_factors
from jaxlm.linear.sparse.blocks import Incidence, Nodes, add_rows, set_rows, take_rows
from jaxlm.linear.sparse.plan import CostModel, Plan, Stage, Storage, lower_triangle
from jaxlm.numerics import Array, dot, namespace, norm, on_host, where
from jaxlm.pytrees import pytree, static


def factorize(plan: Plan, blocks: Array, shift: Array) -> Array:
    """Factor the matrix in `blocks`, plus a diagonal `shift` that has a row for each node.

    Each step's L₁₁ and L₂₁ take the place of its panels. On the host, `blocks` is overwritten.
    """
    shift, b = with_spare_row(shift, 1), plan.block

    def eliminate(blocks: Array, step: Stage, start: Index) -> Array:
        (fronts, k), r = step.pivots.shape, step.boundary.shape[1]
        panel = _read(blocks, start, fronts * (k + r) * k).reshape(fronts, k + r, k, b * b)
        diagonal = _gather(shift, step.pivots, b) * np.eye(k * b, dtype=shift.dtype)[None]
        l11 = _factor_pivots(_to_dense(panel[:, :k], b) + diagonal)
        if r:
            l21t, update = _boundary_update(l11, _to_dense(panel[:, k:], b))
            blocks = add_rows(blocks, step.updates, _lower_blocks(update, b))
            blocks = _write(blocks, start + fronts * k * k, l21t)
        return _write(blocks, start, l11)

    return _each_step(plan, eliminate, blocks)


def half_solve(plan: Plan, factor: Array, right: Array) -> Array:
    """L⁻¹ right. `right` has one row for each node, which holds b rows of the matrix, flattened."""

    def forward(x: Array, step: Stage, start: Index) -> Array:
        l11, l21t = _panels(factor, step, start, plan.block)
        y = _solve_pivots(l11, _gather(x, step.pivots, plan.block), transposed=False)
        return add_rows(set_rows(x, step.pivots, y), step.boundary, -dot(y.mT, l21t).mT)

    return _each_step(plan, forward, with_spare_row(right))[:-1]


def solve(plan: Plan, factor: Array, right: Array) -> Array:
    """A⁻¹ right."""
    b = plan.block

    def backward(x: Array, step: Stage, start: Index) -> Array:
        l11, l21t = _panels(factor, step, start, b)
        y = _gather(x, step.pivots, b) - dot(l21t, _gather(x, step.boundary, b))
        return set_rows(x, step.pivots, _solve_pivots(l11, y, transposed=True))

    half = with_spare_row(half_solve(plan, factor, right))
    return _each_step(plan, backward, half, reverse=True)[:-1]


def selected_inverse(plan: Plan, factor: Array) -> Array:
    """The blocks of A⁻¹ on the pattern of L, stored as those of A are."""
    xp, b = namespace(factor), plan.block

    def recur(blocks: Array, step: Stage, start: Index) -> Array:
        l11, l21t = _panels(factor, step, start, b)
        unit = xp.broadcast_to(xp.eye(l11.shape[1], dtype=l11.dtype), l11.shape)
        inverse = _solve_pivots(l11, unit, transposed=False)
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


def with_spare_row(table: Array, value: float = 0) -> Array:
    xp = namespace(table)
    return xp.concatenate([table, xp.full((1, *table.shape[1:]), value, table.dtype)])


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
    """L₁₁, as `_factor_pivots` gave it, and L₂₁ᵀ, for each front."""
    (fronts, k), r = step.pivots.shape, step.boundary.shape[1]
    l11 = _read(factor, start, fronts * k * k).reshape(fronts, k * b, k * b)
    l21t = _read(factor, start + fronts * k * k, fronts * r * k).reshape(fronts, k * b, r * b)
    return l11, l21t


def _factor_pivots(matrices: Array) -> Array:
    """L₁₁ in the form that is stored: its inverse on the host, and its transpose in a trace."""
    if isinstance(matrices, np.ndarray):
        return inverse_factors(matrices)
    return lax.linalg.cholesky(matrices, symmetrize_input=False).mT


def _solve_pivots(l11: Array, right: Array, transposed: bool) -> Array:
    """L₁₁⁻¹ right, or L₁₁⁻ᵀ right."""
    if on_host(l11):
        return (l11.mT if transposed else l11) @ right
    return lax.linalg.triangular_solve(
        l11.mT, right, left_side=True, lower=True, transpose_a=transposed
    )


def _boundary_update(l11: Array, below: Array) -> tuple[Array, Array]:
    """L₂₁ᵀ and −L₂₁L₂₁ᵀ, from A₂₁."""
    if on_host(l11):
        l21t = l11 @ below.mT
        return l21t, -l21t.mT @ l21t
    below = lax.linalg.triangular_solve(l11.mT, below, lower=True, transpose_a=True)
    return below.mT, -dot(below, below.mT)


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
