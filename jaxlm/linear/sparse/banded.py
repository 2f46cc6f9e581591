"""A Cholesky factorization on the host for chains: a narrow band, bordered by a few hubs.

A chain's elimination tree is as deep as the chain is long, so its fronts cannot be batched, but
LAPACK takes its whole band in one call. With index 1 for the band and 2 for the hubs,

    L₁₁ = chol A₁₁,    L₂₁ = A₂₁ L₁₁⁻ᵀ,    L₂₂ = chol(A₂₂ − L₂₁L₂₁ᵀ).

One flat array holds the band column by column, then the hubs' rows, then a spare entry. A matrix
that is not positive definite gives NaN.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from jaxlm.control import Product
from jaxlm.linear.factorizations import cholesky, solve_lower
from jaxlm.linear.sparse.blocks import Incidence, Nodes
from jaxlm.linear.sparse.cholesky import Direct
from jaxlm.linear.sparse.plan import HOST, CostModel
from jaxlm.numerics import Array, HostArray, norm
from jaxlm.pytrees import pytree, static

# The most diagonals and hubs together. With more, fronts are faster on grids and on pose graphs.
_WIDEST = 128


def direct_solver(
    incidence: Incidence, machine: CostModel, max_entries: float
) -> "Banded | Direct | None":
    """The fastest factorization, or None if it would hold more than `max_entries` numbers."""
    banded = Banded.of(incidence, max_entries) if machine is HOST else None
    return banded or Direct.of(incidence, machine, max_entries)


@pytree
class Banded:
    """The `Solver` for a bordered band. It takes only NumPy arrays."""

    order: HostArray  # the coordinates in their order of elimination, which ends with the hubs
    diagonal: HostArray  # where each coordinate's diagonal entry is stored
    of_factors: Sequence[HostArray]  # for each group, the places by two columns and the factor
    width: int = static()  # the diagonals of the band, with the main one
    hubs: int = static()

    @classmethod
    def of(cls, incidence: Incidence, max_entries: float) -> "Banded | None":
        """None unless the coordinates have an order with a narrow band and few hubs."""
        nodes = Nodes(incidence.kinds, None, 1)
        order, width, hubs = _narrowest_order(incidence, nodes)
        size, rank = len(order), np.argsort(order)
        length = size - hubs
        spare = length * width + hubs * size
        if width + hubs > _WIDEST or spare > max_entries:
            return None

        def locate(rows: HostArray, columns: HostArray) -> HostArray:
            in_border = length * width + (rows - length) * size + columns
            places = np.where(rows < length, columns * (width - 1) + rows, in_border)
            return np.where(rows >= columns, places, spare)

        ranks = (rank.take(nodes.of_factors(incidence, group).T) for group in incidence.groups)
        of_factors = [locate(table[:, None], table[None]) for table in ranks]
        return cls(order, locate(rank, rank), of_factors, width, hubs)

    def inverse(self, incidence: Incidence, jacobians: Sequence[Array], shift: Array) -> Product:
        return self.inverse_from(incidence, self.factorize(incidence, jacobians, shift))

    def factorize(self, incidence: Incidence, jacobians: Sequence[Array], shift: Array) -> Array:
        factor = self._assemble(jacobians, shift)
        band, border, corner = self._parts(factor)
        pbtrf = lapack.get_lapack_funcs("pbtrf", dtype=factor.dtype)
        band[...], failed = pbtrf(band, lower=True, overwrite_ab=True)
        if failed:
            return np.full_like(factor, np.nan)
        if self.hubs:
            border[...] = _solve_band(band, border.T).T
            corner[...] = cholesky(corner - border @ border.T)
        return factor

    def inverse_from(self, incidence: Incidence, factor: Array) -> Product:
        band, border, corner = self._parts(factor)

        def inverse(right: Array) -> Array:
            first, last = self._half_solve(factor, right)
            if self.hubs:
                last = solve_lower(corner, last, transposed=True)
                first = first - last @ border
            solution = np.empty_like(first, shape=right.shape)
            solution[self.order] = np.append(_solve_band(band, first, transposed=True), last)
            return solution

        return inverse

    def dual_norm(self, incidence: Incidence, factor: Array, vector: Array) -> Array:
        """√(vᵀA⁻¹v)."""
        return norm(np.concatenate(self._half_solve(factor, vector)))

    def _assemble(self, jacobians: Sequence[Array], shift: Array) -> HostArray:
        size = len(self.order)
        stored = (size - self.hubs) * self.width + self.hubs * size + 1
        entries = np.zeros(stored, jacobians[0].dtype)
        entries[self.diagonal] = shift
        for places, jacobian in zip(self.of_factors, jacobians, strict=True):
            # With the factors last, NumPy's inner loops are long.
            rows = np.ascontiguousarray(jacobian.transpose(1, 2, 0))
            np.add.at(entries, places.ravel(), np.einsum("rif,rjf->ijf", rows, rows).ravel())
        return entries

    def _parts(self, entries: Array) -> tuple[HostArray, HostArray, HostArray]:
        """Views of the blocks 11, in LAPACK's band storage, 21 and 22."""
        length = len(self.order) - self.hubs
        band, rows = np.split(entries[:-1], [length * self.width])
        rows = rows.reshape(self.hubs, len(self.order))
        return band.reshape(length, self.width).T, rows[:, :length], rows[:, length:]

    def _half_solve(self, factor: Array, right: Array) -> tuple[Array, Array]:
        """L⁻¹ right, for the band and for the hubs."""
        band, border, corner = self._parts(factor)
        first, last = np.split(right[self.order], [band.shape[1]])
        first = _solve_band(band, first)
        return first, solve_lower(corner, last - border @ first) if self.hubs else last


def _narrowest_order(incidence: Incidence, nodes: Nodes) -> tuple[HostArray, int, int]:
    """The given order or the reverse Cuthill-McKee one, with hubs last; its width; the hubs."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    joined = nodes.adjacency(incidence)
    # No band could hold so many neighbours.
    is_hub = np.diff(joined.indptr) > 2 * _WIDEST
    hubs, rest = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)
    if len(hubs) > _WIDEST:
        return np.append(rest, hubs), 0, len(hubs)
    if len(hubs):
        joined = joined[rest][:, rest]

    def width(order: HostArray) -> int:
        rank = np.argsort(order)
        return int((rank.repeat(np.diff(joined.indptr)) - rank[joined.indices]).max()) + 1

    orders = np.arange(len(rest)), reverse_cuthill_mckee(joined, symmetric_mode=True)
    least, best = min((width(order), index) for index, order in enumerate(orders))
    return np.append(rest[orders[best]], hubs), least, len(hubs)


def _solve_band(band: HostArray, right: Array, transposed: bool = False) -> HostArray:
    tbtrs = lapack.get_lapack_funcs("tbtrs", dtype=band.dtype)
    solved: HostArray = tbtrs(band, right, uplo="L", trans="T" if transposed else "N")[0]
    return solved
