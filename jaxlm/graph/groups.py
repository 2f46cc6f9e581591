"""A group of factors as the solver sees it: a `BlockGroup` of whitened residuals and Jacobians.

A kernel, `ClosedForm` or `Vmapped`, evaluates all the factors at once, from a point that has each
one's variables along its first axis. Its residuals have shape (factors, rows), and its Jacobians
(factors, rows, columns). A noise model then divides each residual by σ, or multiplies it by Lᵀ for
the information Ω = LLᵀ.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.codegen.cache import in_chunks
from jaxlm.core.differences import linearize_and_repair
from jaxlm.core.rows import Robust
from jaxlm.graph import jacobians
from jaxlm.inputs.arrays import Precision, broadcasts, is_concrete
from jaxlm.linear.sparse.blocks import Incidence, inner, product, semidefinite_cholesky, take_rows
from jaxlm.manifolds.point import Point, Slot
from jaxlm.numerics import (
    Array,
    Flag,
    HostArray,
    absolute,
    count_true,
    namespace,
    on_host,
    safe_sqrt,
)
from jaxlm.problems.objective import Objective
from jaxlm.pytrees import PyTree, T, pytree, static

# The operations in a chunk of factors, which then takes a few times as long as the call to run it.
_CHUNK_WORK = 1 << 22
# The entries of a chunk's Jacobians and data, which then take a few megabytes.
_CHUNK_ENTRIES = 1 << 19
# Even costly factors are run this many at a time, if memory allows.
_SHORTEST_CHUNK = 32
# A small graph pays for a whole chunk, since the last one is padded.
_LONGEST_CHUNK = 512
# Files print six digits, which can leave a singular matrix this far from semidefinite.
_PRINTING_ERROR = 1e-5

# The variables and the data of some factors, with the factors along the first axis.
_Arguments = tuple[Point, PyTree]


@pytree
class ClosedForm:
    """One of our own residuals, with its closed-form Jacobian. It is never traced on the host."""

    data: tuple[PyTree, ...]
    residual: Callable[..., Array] = static()
    rows: int = static()

    def residuals(self, x: Point) -> Array:
        return (_closed_form if on_host(x.coordinates) else _closed_form_traced_once)(self, x)

    def linearize(self, x: Point) -> tuple[Array, Array]:
        values = self.residuals(x)
        matrix = jacobians.OF_RESIDUAL[self.residual](values, *x.parts(), *self.data)
        if isinstance(matrix, np.ndarray):
            shared, shape = matrix.astype(values.dtype), (len(values), *matrix.shape)
            return values, namespace(values).broadcast_to(shared, shape)
        if not on_host(values):
            return values, _by_selection(matrix, values)
        entries = [entry for row in matrix for entry in row]
        table = np.empty((len(entries), len(values)), values.dtype)
        for index, entry in enumerate(entries):
            table[index] = entry
        return values, np.ascontiguousarray(table.T).reshape(*values.shape, -1)


def _closed_form(kernel: ClosedForm, x: Point) -> Array:
    return kernel.residual(*x.parts(), *kernel.data).reshape(-1, kernel.rows)


_closed_form_traced_once = jax.jit(_closed_form)


def _by_selection(matrix: jacobians.Matrix, values: Array) -> Array:
    """The entries as one array. If they were stacked, XLA would compile each one apart."""

    def along_new_axis(parts: Sequence[Array | float], shape: tuple[int, ...]) -> Array:
        shape, last = (*shape, len(parts)), [len(shape)]
        arrays = (jnp.asarray(part, values.dtype) for part in parts)
        whole, *rest = (lax.broadcast_in_dim(a, shape, range(a.ndim)) for a in arrays)
        for is_here, part in zip(np.eye(len(parts), dtype=bool)[1:], rest, strict=True):
            whole = lax.select(lax.broadcast_in_dim(is_here, shape, last), part, whole)
        return whole

    columns = [along_new_axis(column, values.shape[:1]) for column in zip(*matrix, strict=True)]
    return along_new_axis(columns, values.shape)


@pytree
class Vmapped:
    """A traced residual under `vmap`. The `objective` is one factor's, with the data of all.

    The host runs `chunk` factors at a time, so that a new number of them compiles nothing.
    """

    objective: Objective
    chunk: int = static()

    @classmethod
    def of(cls, objective: Objective, rows: int, columns: int) -> Self:
        data = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(objective.data))
        by_work = np.clip(_CHUNK_WORK / (1 + objective.work * columns), _SHORTEST_CHUNK, None)
        most = min(_LONGEST_CHUNK, by_work, _CHUNK_ENTRIES / (rows * columns + data))
        return cls(objective, 2 ** int(math.log2(max(most, 1))))

    def residuals(self, x: Point) -> Array:
        if on_host(x.coordinates):
            # What a solve compiles serves a cost too, unless there is no derivative.
            with suppress(NotImplementedError, TypeError, ValueError):
                return self._run(_linearized, x, self.objective.data)[0]
        return self._run(_values, x, self.objective.data)

    def linearize(self, x: Point) -> tuple[Array, Array]:
        data = self.objective.data
        if not on_host(x.coordinates):
            # Reverse mode cannot pass the repair, and gets finite slopes in its place.
            is_plain = self.objective.slope_at_zero is None
            return self._run(_repaired if is_plain else _linearized, x, data)
        values, slopes = self._run(_linearized, x, data)
        assert isinstance(slopes, np.ndarray)
        # The repair takes long to compile, and is seldom needed.
        if not np.isfinite(slopes).all() and np.isfinite(values).all():
            broken = np.flatnonzero(~np.isfinite(slopes).all((1, 2)))
            few = jax.tree.map(lambda leaf: leaf[broken] if leaf.ndim else leaf, (x, data))
            slopes[broken] = self._run(_repaired, *few)[1]
        return values, slopes

    def _run(self, function: Callable[[Objective, _Arguments], T], x: Point, data: PyTree) -> T:
        bare = replace(self.objective, data=())
        if on_host(x.coordinates):
            return in_chunks(function, bare, (x, data), self.chunk, optimize=True)
        return function(bare, (x, data))


def _vmap(method: Callable[[Objective, Point], T], objective: Objective, args: _Arguments) -> T:
    def of_factor(x: Point, data: PyTree) -> T:
        return method(replace(objective, data=data), x)

    axes = jax.tree.map(lambda leaf: 0 if leaf.ndim else None, args[1])
    return jax.vmap(of_factor, (0, axes))(*args)


_values = partial(_vmap, Objective.residual)
_linearized = partial(_vmap, Objective.linearize)
_repaired = partial(_vmap, lambda objective, x: linearize_and_repair(objective, None, x))


def not_semidefinite(matrices: HostArray) -> HostArray:
    """Which of these matrices are not finite, symmetric and positive semidefinite."""
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)))
        unit = np.where(matrices == 0, 0, matrices / scale[:, :, None] / scale[:, None])
        broken: HostArray = ~(np.abs(unit - unit.swapaxes(1, 2)).max((1, 2)) <= _PRINTING_ERROR)
    unit[broken] = 0
    try:
        np.linalg.cholesky(unit)
    except np.linalg.LinAlgError:
        broken |= np.linalg.eigvalsh(unit)[:, 0] < -_PRINTING_ERROR
    return broken


def check_noise(sigma: Array | None, information: Array | None) -> None:
    if sigma is not None and information is not None:
        raise ValueError("Factors got both sigma and information. Give one of them.")
    if sigma is not None and is_concrete(sigma) and not np.all(np.asarray(sigma) > 0):
        raise ValueError("sigma must be positive. An infinite one gives its entry no weight.")
    if information is None:
        return
    shape = information.shape
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"information has shape {shape}. Give square matrices, or use sigma.")
    if is_concrete(information):
        wrong = not_semidefinite(np.asarray(information).reshape(-1, *shape[-2:]))
        if wrong.any():
            raise ValueError(
                f"information of factor {np.argmax(wrong)} is not symmetric and positive "
                f"semidefinite, as holds for {wrong.sum()} of its {len(wrong)} matrices. Give the "
                "inverse of the measurement's covariance."
            )


def noise_of(
    sigma: Array | None, information: Array | None, factors: int, rows: int, precision: Precision
) -> "Deviations | Information | None":
    """The noise model for what has passed `check_noise`, once the shapes are known."""
    if sigma is not None:
        if not broadcasts(sigma.shape, (factors, rows)):
            raise ValueError(
                f"sigma has shape {sigma.shape}. Give a scalar, {(rows,)} for each entry of the "
                f"residual, {(factors, 1)} for each factor, or {(factors, rows)}."
            )
        return Deviations(precision.cast(sigma).reshape((1,) * (2 - sigma.ndim) + sigma.shape))
    if information is None:
        return None
    if information.shape not in (shapes := ((rows, rows), (factors, rows, rows))):
        raise ValueError(f"information has shape {information.shape}. Give one of {shapes}.")
    return Information(precision.cast(information).reshape(-1, rows, rows))


@pytree
class Deviations:
    """Noise as standard deviations, of shape (factors, rows). Either axis may have length one."""

    sigma: Array

    def is_valid(self) -> Flag:
        return (self.sigma > 0).all()

    def prepare(self) -> Self:
        return self

    def whiten(self, columns: Array) -> Array:
        return columns / self.sigma[..., None]


@pytree
class Information:
    """Noise as a matrix Ω for each factor, or one for all. `lower` is L, once prepared."""

    matrices: Array
    lower: Array | None = None

    def is_valid(self) -> Flag:
        assert self.lower is not None
        scale = safe_sqrt(inner(self.lower, self.lower, 2))
        error = absolute(product(self.lower, self.lower.mT) - self.matrices)
        allowed: Array = _PRINTING_ERROR**0.5 * scale[:, :, None] * scale[:, None]
        is_valid: Flag = count_true(~(error <= allowed).ravel()) == 0
        return is_valid

    def prepare(self) -> "Information":
        symmetric = (self.matrices + self.matrices.mT) / 2
        return Information(symmetric, semidefinite_cholesky(symmetric))

    def whiten(self, columns: Array) -> Array:
        assert self.lower is not None
        return product(self.lower.mT, columns)


@pytree
class Group:
    """A `BlockGroup` with a block for each factor. `slots` describe the variables of one factor."""

    kernel: ClosedForm | Vmapped
    noise: Deviations | Information | None
    loss: Robust | None
    slots: tuple[Slot, ...] = static()

    def prepare(self) -> Self:
        return replace(self, noise=self.noise and self.noise.prepare())

    def is_valid(self) -> Flag:
        valid = np.True_ if self.loss is None else self.loss.is_valid()
        return valid if self.noise is None else valid & self.noise.is_valid()

    def with_finite_slopes(self) -> Self:
        """The group that is to be differentiated; see `tracing.derivatives`."""
        if isinstance(self.kernel, ClosedForm):
            return self
        objective = replace(self.kernel.objective, slope_at_zero=0.0)
        return replace(self, kernel=replace(self.kernel, objective=objective))

    def residuals(self, x: Point, incidence: Incidence, index: int) -> Array:
        residuals = self.kernel.residuals(self._gather(x, incidence, index))
        return self._whiten(residuals[..., None])[..., 0]

    def linearize(self, x: Point, incidence: Incidence, index: int) -> tuple[Array, Array]:
        residuals, jacobians = self.kernel.linearize(self._gather(x, incidence, index))
        return self._whiten(residuals[..., None])[..., 0], self._whiten(jacobians)

    def _gather(self, x: Point, incidence: Incidence, index: int) -> Point:
        """The variables of each factor, with the factors along the first axis."""
        kinds = [kind for kind, slot in enumerate(x.slots) if slot.kind == "manifold"]
        by_kind = dict(zip(kinds, x.elements, strict=True))
        elements = tuple(
            [take_rows(leaf, slot.indices) for leaf in by_kind[slot.kind]]
            for slot in incidence.slots(index)
            if slot.kind in by_kind
        )
        return Point(incidence.gather(x.coordinates, index), elements, self.slots)

    def _whiten(self, columns: Array) -> Array:
        return columns if self.noise is None else self.noise.whiten(columns)
