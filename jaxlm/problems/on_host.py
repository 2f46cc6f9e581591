"""An untraced function as the host driver sees it: plain calls, and their central differences.

The differences are taken in float64 whatever the solve's precision, and only where a Jacobian is
asked for.

An objective as the host driver sees it.

Of a JAX function, only its values, its Jacobian and its rounding error are compiled, as one table.
The data, the weights and the loss are applied to it in NumPy, so changing them compiles nothing.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.codegen.cache import compiled_partial, for_host
from jaxlm.core.bounds import Box
from jaxlm.core.rows import Probe, Rows
from jaxlm.manifolds.point import Point
from jaxlm.numerics import (
    EPSILON,
    Array,
    HostArray,
    as_complex,
    as_real,
    is_probing,
    norm,
    probing,
    safe_divisor,
)
from jaxlm.problems.callbacks import LOUDEST_NOISE, measure_noise, remembered
from jaxlm.problems.differences import Dense, Differences
from jaxlm.problems.objective import Objective, Observations, flattened, unflattened
from jaxlm.problems.task import Task
from jaxlm.pytrees import PyTree, T, pytree
from jaxlm.tracing.traced import Traced, Untraced, widened

# Central differences of values with the relative error e have one of about e^⅔. The offset of an
# optimum cannot be told from zero below this multiple of that.
_JACOBIAN_MARGIN = 25
_LOOSEST_TOLERANCE = 1e-3

# In the words of Python up to 3.13, and from 3.14 on.
_DOMAIN_ERROR = re.compile(r"math domain error|expected a (\w+ input|number (in|between))")

Slopes = Callable[[Point, Box], HostArray]

_compiled_call = for_host(Traced.__call__)


def call_on_host(function: Traced, parts: PyTree, data: PyTree) -> PyTree:
    is_plain = isinstance(function, Untraced)
    return function(parts, data) if is_plain else _compiled_call(function, parts, data)


def _is_out_of_domain(error: Exception) -> bool:
    """Whether `math` raised where NumPy gives NaN or infinity."""
    is_invalid = type(error) is ValueError and _DOMAIN_ERROR.match(str(error)) is not None
    return is_invalid or isinstance(error, OverflowError)


class Noise(NamedTuple):
    """The error of a function beyond its rounding."""

    rows: Array  # that of each row
    share: Array  # the norm of that, as a share of the values' norm


class PlainCalls:
    """Samples of an objective whose observations are prepared.

    Attributes:
        noise: Once some has been found.
        least_tolerance: The optimality that the Jacobians can still resolve.
    """

    def __init__(self, objective: Objective, like: Point, box: Box | None) -> None:
        self.objective, self.dtype = objective, like.coordinates.dtype
        self.epsilon = getattr(objective.function, "epsilon", EPSILON)
        self.noise: Noise | None = None
        self.least_tolerance = self._tolerance_for(self.epsilon)
        self._box, self._is_noise_measured = box or Box.unbounded(like), False
        self._movable = np.flatnonzero(~self._box.fixed)
        results = jax.tree.leaves(objective.function.computation.result)
        self._size = sum(leaf.size for leaf in results)
        self._kind = np.result_type(np.float64, *(leaf.dtype for leaf in results))
        self._differences = Differences(
            np.asarray,
            Dense(len(self._movable)),
            np.asarray(self._box.lower[self._movable], float),
            np.asarray(self._box.upper[self._movable], float),
            points=2,
            share=None,
            epsilon=self.epsilon,
            noise=0.0,
            each=map,
        )
        self._sample = remembered(partial(_PlainSample, self))

    def __call__(self, x: Point) -> "_PlainSample":
        return self._sample(x)

    def values(self, x: Point) -> tuple[HostArray, Slopes | None]:
        """And the function's own way to their Jacobian, if it has one."""
        function, arguments, slopes = (
            self.objective.function,
            (x.parts(), self.objective.data),
            None,
        )
        try:
            if isinstance(function, Untraced) and function.with_slopes is not None:
                answer, slopes = function.with_slopes(*jax.tree.map(widened, arguments))
            else:
                answer = call_on_host(function, *arguments)
        except Exception as error:
            # A probe may be far from any point that the function was written for.
            if not (is_probing() or _is_out_of_domain(error)):
                raise
            return np.full(self._size, np.nan, self._kind), None
        values = np.concatenate(
            jax.tree.leaves(answer), None, dtype=self._kind, casting="same_kind"
        )
        if len(values) != self._size:
            raise ValueError(
                f"{getattr(self.objective.function, 'name', 'A function')} returned {self._size} "
                f"values at the start, and {len(values)} later. Return as many every time."
            )
        return values, slopes

    def weighted(self, values: HostArray) -> HostArray:
        return np.asarray(as_real(self.objective.observations.tangent(values)))

    def jacobian(self, x: Point, values: HostArray, slopes: Slopes | None) -> HostArray:
        if slopes is not None:
            return self.weighted(slopes(x, self._box).T).T
        if self.objective.jacobian is not None:
            return np.asarray(call_on_host(self.objective.jacobian, x.parts(), self.objective.data))
        at, weighted = np.asarray(x.coordinates, float), self.weighted(values)

        def rows(movable: HostArray) -> HostArray:
            moved = at.copy()
            moved[self._movable] = movable
            step = (moved - at).astype(self.dtype) if x.elements else None
            turned = x if step is None else x.move(step)
            return self.weighted(self.values(turned.at(np.asarray(x.flat_part(moved))))[0])

        jacobian = np.zeros((len(weighted), x.size))
        if len(self._movable):
            self._differences.function = rows
            jacobian[:, self._movable] = self._differences(at[self._movable], weighted)
        return jacobian

    def finds_noise(self, rows: Rows, first_norm: Array, end: Point) -> bool:
        """Measure the noise at the `end` of a solve, once, and allow for it from now on.

        `first_norm` is that of the residual at the solve's start.
        """
        if self._is_noise_measured:
            return False
        self._is_noise_measured = True
        noise = measure_noise(rows, self._box, end)
        if noise is None:
            return False
        size = max(first_norm, norm(self.weighted(self(end).values)))
        if not norm(rows.rounding(end)) < norm(noise) < LOUDEST_NOISE * size:
            return False
        self.allow_for(Noise(noise, norm(noise) / safe_divisor(size)))
        return True

    def allow_for(self, noise: Noise) -> None:
        self.noise, self._is_noise_measured = noise, True
        self.least_tolerance = self._tolerance_for(float(noise.share))
        self._differences = self._differences.sharpened(np.asarray(noise.rows))
        self._sample = remembered(partial(_PlainSample, self))

    def _tolerance_for(self, error: float) -> float:
        if self.objective.jacobian is not None:
            return 0.0
        return float(min(_JACOBIAN_MARGIN * error ** (2 / 3), _LOOSEST_TOLERANCE))


class _PlainSample:
    def __init__(self, calls: PlainCalls, x: Point) -> None:
        # Holding the point itself would keep this sample remembered for ever.
        self._calls, self._x = calls, x.at(x.coordinates)
        self.values, self._slopes = calls.values(x)
        residual = as_real(calls.objective.observations.residual(self.values))
        self.residual: Array = residual.astype(calls.dtype, copy=False)

    @cached_property
    def rounding(self) -> Array:
        calls = self._calls
        errors = calls.epsilon * np.abs(calls.weighted(self.values))
        errors = errors if calls.noise is None else errors + calls.noise.rows
        return np.where(errors < np.inf, errors, 0).astype(calls.dtype, copy=False)

    @cached_property
    def jacobian(self) -> Array:
        return self._calls.jacobian(self._x, self.values, self._slopes).astype(
            self._calls.dtype, copy=False
        )


# A Jacobian of less work than this takes less time than the Python around it, however compiled.
_LIGHT_WORK = 200_000


def is_heavy(objective: Objective, columns: int) -> bool:
    """Whether its Jacobian is worth the compiler's optimizations."""
    return objective.work * columns > _LIGHT_WORK


@pytree
class _Values(Objective):
    """The rows are the function's own values, at no less than their own precision."""

    def _as_residual(self, values: PyTree, x: Point) -> Array:
        rows = as_real(flattened(values))
        return rows.astype(jnp.promote_types(rows.dtype, x.coordinates.dtype))

    def table(self, x: Point) -> Array:
        """The values, their rounding error with its sign, and the columns of J."""
        values, jacobian = self.linearize(x)
        return jnp.vstack([values, self.rounding_tangent(x), jacobian.T])


class _Sample(NamedTuple):
    values: Array
    residual: Array
    rounding: Array
    jacobian: Array


@dataclass(frozen=True)
class HostObjective(Objective):
    """A prepared objective that takes and gives NumPy arrays."""

    sample: Callable[[Point], _Sample] | PlainCalls = field(kw_only=True)

    @classmethod
    def of(cls, objective: Objective, like: Point, box: Box | None = None) -> "HostObjective":
        """An untraced function is called only within the `box`."""
        observations = as_numpy(objective.observations).prepare()
        loss = objective.loss and replace(objective.loss, scale=np.asarray(objective.loss.scale))
        prepared = replace(objective, observations=observations, loss=loss)
        if objective.is_untraced:
            prepared = replace(prepared, data=as_numpy(objective.data))
            return cls(**vars(prepared), sample=PlainCalls(prepared, like, box))
        bare = replace(_Values(**vars(objective)), observations=Observations(), loss=None, aux=None)
        table_at = compiled_partial(_Values.table, bare, like, is_heavy(objective, like.size))
        results = jax.tree.leaves(objective.function.computation.result)
        is_complex, dtype = any(leaf.dtype.kind == "c" for leaf in results), like.coordinates.dtype

        def sample(x: Point) -> _Sample:
            table: Array = np.asarray(table_at(x))
            table = as_complex(table) if is_complex else table
            residual = as_real(observations.residual(table[0])).astype(dtype, copy=False)
            changes = as_real(observations.tangent(table[1:])).astype(dtype, copy=False)
            return _Sample(table[0], residual, abs(changes[0]), changes[1:].T)

        return cls(**vars(prepared), sample=remembered(sample))

    def prepare(self) -> "HostObjective":
        return self

    def values(self, x: Point) -> PyTree:
        like = self.function.computation.result
        values = unflattened(self.sample(x).values, like)
        return jax.tree.map(lambda value, leaf: value.astype(leaf.dtype), values, like)

    def aux_at(self, x: Point) -> PyTree:
        return self.aux and call_on_host(self.aux, x.parts(), self.data)

    def residual(self, x: Point) -> Array:
        return self.sample(x).residual

    def linearize(self, x: Point) -> tuple[Array, Array]:
        sample = self.sample(x)
        return sample.residual, sample.jacobian

    def rounding(self, x: Point) -> Array:
        return self.sample(x).rounding

    def probe(self, norms: Probe, *arguments: PyTree) -> tuple[Array, ...]:
        with probing():
            return norms(self, *arguments)


def plain_calls(rows: Objective) -> PlainCalls | None:
    """Those of an untraced function on the host."""
    sample = rows.sample if isinstance(rows, HostObjective) else None
    return sample if isinstance(sample, PlainCalls) else None


def as_numpy(tree: T) -> T:
    converted: T = jax.tree.map(np.asarray, tree)
    return converted


def host_task(task: Task) -> Task:
    """A single task of concrete arrays, prepared, with all its arrays in NumPy."""
    start, box, options = as_numpy((task.start, task.box, task.options))
    constraints = task.constraints
    if constraints is not None:
        assert isinstance(constraints.rows, Objective)
        constraints = replace(constraints, rows=HostObjective.of(constraints.rows, start, box))
    objective = HostObjective.of(task.objective, start, box)
    start = start if box is None else box.project(start)
    return Task(objective, start, box, constraints, options, task.rows, task.errors)
