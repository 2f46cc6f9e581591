"""Covariances: blocks of (JᵀJ)⁻¹, for the variables that the graph determines.

JᵀJ is singular if some motion z has Jz = 0. A variable that no such motion moves is determined, and
any generalised inverse gives its covariance.

A motion of one variable alone, as of a landmark along its only bearing, is a null vector of that
variable's own block. Adding zzᵀ to the block holds it, and changes nothing that is determined.

Rounding can hide a motion of several variables from the factorization, which then gives huge,
meaningless numbers. So inverse iteration finds the weakest direction v, and ‖Jv‖² / ‖Dv‖², with D
the column norms, is measured on J itself, which has the square of JᵀJ's rounding error. If that
ratio vanishes, the host factors A = JᵀJ + μD² with μ near rounding level. Repeating z ← z − A⁻¹JᵀJz
then projects a random z on the null space, which shows the variables that are free. For the others,
solves with A are accurate.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxlm.control import Product, fori_loop
from jaxlm.core.status import Status
from jaxlm.graph.variables import Selection
from jaxlm.linear.sparse.blocks import Incidence, flatten, inner, product
from jaxlm.linear.sparse.cholesky import Direct, selected_inverse
from jaxlm.linear.sparse.model import diagonal_shift
from jaxlm.numerics import (
    Array,
    Flag,
    epsilon,
    namespace,
    norm,
    on_host,
    safe_divisor,
    stop_gradient,
    where,
)
from jaxlm.problems.blocks import Blocks
from jaxlm.problems.task import Task
from jaxlm.pytrees import pytree

# A null direction grows so much faster than any other that a few inverse iterations find it.
_INVERSE_ITERATIONS = 3
# Each projection shrinks a direction with the eigenvalue σ² by μ / (σ² + μ).
_PROJECTIONS = 8
# With a smaller eigenvalue, in rounding units, the inverse would have hardly a digit right.
_LEAST_EIGENVALUE = 4
# Values of μ, in rounding units. Each is tried if the one before left the matrix indefinite.
_RIDGES = (16, 256, 4096)
# The entries of the right-hand sides that are solved for at once, which bounds the memory.
_SOLVED_ENTRIES = 1 << 22


@pytree
class Covariance:
    """(JᵀJ)⁻¹, held as a Cholesky factor. The arrays of flags run over the tangent coordinates.

    Attributes:
        weak: The coordinates that a null motion of one variable moves, or that no factor touches.
        free: The coordinates that a null motion of several moves. Only the host looks for them.
        is_finite: Whether the residuals and the Jacobians are finite, and the inputs valid.
        is_usable: Whether the factor gives the covariance of the other coordinates.
    """

    incidence: Incidence
    solver: Direct
    factor: Array
    fixed: Array
    weak: Array
    free: Array | None
    is_finite: Flag
    is_usable: Flag

    @classmethod
    def of(cls, task: Task) -> Self:
        task, solver, incidence = task.prepare(), task.solver, task.objective.sparsity
        assert isinstance(solver, Direct) and isinstance(task.objective, Blocks) and task.box
        jacobians, size = task.objective.weighted_blocks(task.start, task.box.fixed)
        xp, blocks = namespace(size), solver.assemble(incidence, jacobians)
        own = solver.variable_blocks(stop_gradient(blocks))
        norms = flatten([xp.sqrt(block.diagonal(axis1=1, axis2=2)) for block in own])
        null_rows, weak = zip(*map(_null_space_rows, own, incidence.tables(norms)), strict=True)
        blocks = solver.add_variable_blocks(blocks, [product(rows.mT, rows) for rows in null_rows])
        # The rows that hold a variable's null space act as one more factor on it.
        unary = tuple((np.arange(kind.variables),) for kind in incidence.kinds)
        slots = tuple((kind,) for kind in range(len(unary)))
        augmented = Incidence(
            incidence.indices + unary, incidence.slot_kinds + slots, incidence.kinds
        )
        rows = [*map(stop_gradient, jacobians), *null_rows]

        def factor_with(ridge: float) -> Array:
            return solver.factorize_blocks(incidence, blocks.copy(), diagonal_shift(norms, ridge))

        factor = factor_with(0)
        is_finite = xp.isfinite(size) & xp.isfinite(norms).all()
        is_finite &= task.input_status() == int(Status.RUNNING)
        solve = solver.inverse_from(incidence, stop_gradient(factor))
        is_usable = is_finite & _is_regular(augmented, rows, norms, solve)
        found = cls(
            incidence=incidence,
            solver=solver,
            factor=factor,
            fixed=task.box.fixed,
            weak=flatten(weak) | (norms == 0),
            free=None,
            is_finite=is_finite,
            is_usable=is_usable,
        )
        if not on_host(factor) or is_usable or not is_finite:
            return found
        for ridge in _RIDGES:
            if np.isfinite(factor := factor_with(ridge * epsilon(norms))).all():
                break
        free = _free_coordinates(augmented, rows, norms, solver.inverse_from(incidence, factor))
        return replace(found, factor=factor, free=free, is_usable=is_finite)

    def coordinates(self, selection: Selection) -> Array:
        """The tangent coordinates of each selected variable, along a new last axis."""
        kinds, xp = self.incidence.kinds, namespace(selection.indices)
        start, dim = sum(n * size for n, size in kinds[: selection.kind]), kinds[selection.kind].dim
        within = np.arange(dim).reshape(*[1] * selection.indices.ndim, dim)
        return start + dim * xp.expand_dims(selection.indices, -1) + within

    def blocks(self, chosen: Sequence[Selection]) -> list[Array]:
        """The covariance of each chosen variable."""
        places = list(map(self.coordinates, chosen))
        if self.free is None:
            every = self.solver.variable_blocks(selected_inverse(self.solver.plan, self.factor))
            found = [every[selection.kind][selection.indices] for selection in chosen]
        else:
            # The recurrence for the diagonal would subtract the huge variances of free variables.
            found = [self._blocks_by_solves(coordinates) for coordinates in places]
        return list(map(self._masked, found, places))

    def joint(self, chosen: Sequence[Selection]) -> Array:
        """The covariance of all coordinates of the chosen variables, in order."""
        places = flatten(list(map(self.coordinates, chosen)))
        xp, width = namespace(self.factor), max(1, len(places))
        if on_host(self.factor):
            width = max(1, _SOLVED_ENTRIES // len(self.fixed))
        parts = [places[start : start + width] for start in range(0, len(places), width)]
        columns = map(partial(self.solver.part_of_inverse, self.factor, places), parts)
        matrix = xp.concatenate([xp.zeros((len(places), 0), self.factor.dtype), *columns], 1)
        return self._masked((matrix + matrix.T) / 2, places)

    def _blocks_by_solves(self, coordinates: Array) -> Array:
        dim = coordinates.shape[-1]
        rows, blocks = coordinates.reshape(-1, dim), [np.zeros((0, dim, dim), self.factor.dtype)]
        count = max(1, _SOLVED_ENTRIES // (len(self.fixed) * dim))
        for start in range(0, len(rows), count):
            places = rows[start : start + count].ravel()
            part = self.solver.part_of_inverse(self.factor, places, places)
            blocks.append(np.einsum("aiaj->aij", part.reshape(len(places) // dim, dim, -1, dim)))
        whole: Array = np.concatenate(blocks).reshape(*coordinates.shape, dim)
        return (whole + whole.mT) / 2

    def _masked(self, matrices: Array, places: Array) -> Array:
        """The matrices, with zeros for fixed coordinates and an infinite diagonal for weak ones."""
        fixed, weak = self.fixed[places], self.weak[places]
        unit = np.broadcast_to(np.eye(places.shape[-1], dtype=bool), matrices.shape)
        is_out = (fixed | weak)[..., None] | (fixed | weak)[..., None, :]
        marked = where(unit & (weak & ~fixed)[..., None], np.inf, where(is_out, 0, matrices))
        return namespace(marked).where(self.is_usable, marked, np.nan)


def _null_space_rows(blocks: Array, norms: Array) -> tuple[Array, Array]:
    """Rows that hold the null space of each variable's block, and the coordinates that it moves."""
    xp, dim = namespace(blocks), blocks.shape[1]
    units = safe_divisor(norms)
    scaled = blocks / units[:, :, None] / units[:, None]
    scaled = where(xp.isfinite(scaled) & ~np.eye(dim, dtype=bool)[None], scaled, 0)
    eigh = np.linalg.eigh if on_host(blocks) else jnp.linalg.eigh
    values, vectors = eigh(scaled + np.eye(dim, dtype=blocks.dtype)[None])
    is_null = values <= _LEAST_EIGENVALUE * dim * epsilon(blocks)
    directions = where(is_null[:, :, None], vectors.mT, 0)
    return directions * norms[:, None], inner(directions, directions, 1) > epsilon(blocks)


def _random_motion(norms: Array) -> Array:
    """A motion of about one unit along each coordinate that has a column."""
    noise = np.random.default_rng(0).normal(size=norms.shape).astype(norms.dtype)
    return where(norms > 0, noise / safe_divisor(norms), 0)


def _is_regular(incidence: Incidence, rows: list[Array], norms: Array, solve: Product) -> Flag:
    def iterate(_: object, direction: Array) -> Array:
        solved = solve(norms**2 * direction)
        return solved / safe_divisor(norm(norms * solved))

    weakest = fori_loop(_INVERSE_ITERATIONS, iterate, _random_motion(norms), norms)
    stiffness = norm(flatten(incidence.times(rows, weakest))) ** 2
    return (stiffness > _LEAST_EIGENVALUE * epsilon(norms)) | (norms == 0).all()


def _free_coordinates(
    incidence: Incidence, rows: list[Array], norms: Array, solve: Product
) -> Array:
    motion = _random_motion(norms)
    for _ in range(_PROJECTIONS):
        motion = motion - solve(incidence.normal(rows, motion))
    reach = np.abs(norms * motion)
    is_still: Array = reach < epsilon(norms) ** 0.5 * reach.max()
    return ~is_still
