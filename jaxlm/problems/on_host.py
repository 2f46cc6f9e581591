"""Calling a user's function on the host, and the objective that the host driver makes of it.

`HostFunction` makes the calls, for NumPy models and for SciPy's and Octave's interfaces alike.

A `HostObjective` samples its function once at each point. An untraced function gets plain calls,
and central differences where a Jacobian is asked for, in float64 whatever the solve's precision.
Of a JAX function, only its values, its Jacobian and its rounding error are compiled, as one table.
The data, the weights and the loss are applied to it in NumPy, so changing them compiles nothing.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Generic, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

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
from jaxlm.problems.blocks import Blocks
from jaxlm.problems.differences import (
    MAX_RELATIVE_NOISE,
    DensePattern,
    Differences,
    SparsePattern,
    measure_noise,
)
from jaxlm.problems.objective import Objective, Observations, flattened, unflatten_like
from jaxlm.problems.task import Task
from jaxlm.problems.terms import Table, table_by_terms
from jaxlm.pytrees import PyTree, T, map_leaves, pytree
from jaxlm.tracing.traced import Traced, Untraced, widened

# Central differences of values with the relative error e have one of about e^⅔. The offset of an
# optimum cannot be told from zero below this multiple of that.
_JACOBIAN_MARGIN = 25
# However noisy the function, a success must mean at least this optimality.
_LOOSEST_TOLERANCE = 1e-3
# A Jacobian of less work than this takes less time than the Python around it, however compiled.
_LIGHT_WORK = 200_000
# In the words of Python up to 3.13, and from 3.14 on.
_DOMAIN_ERROR = re.compile(r"math domain error|expected a (\w+ input|number (in|between))")

Argument = TypeVar("Argument")
# A function's own way to the Jacobian of its values, at a point within bounds.
OwnJacobian = Callable[[Point, Box], HostArray]


class HostFunction(Generic[Argument]):
    """A user's function, whose answers become arrays of one shape.

    Attributes:
        call: The function itself.
        name: What error messages call it.
        read: Copies an answer into a new array, since the function may fill the same buffer again.
        shape: The shape of every answer. Unless it is given, the first answer sets it.
        is_undefined: Whether an exception only means that the values are NaN here.
    """

    def __init__(
        self,
        call: Callable[[Argument], object],
        name: str,
        read: Callable[[PyTree], HostArray],
        shape: tuple[int, ...] | None = None,
        is_undefined: Callable[[Exception], bool] = lambda error: False,
    ) -> None:
        self.call, self.name, self.read = call, name, read
        self.shape, self.is_undefined = shape, is_undefined
        self._last_vector: bytes | None = None

    def __call__(self, x: Argument) -> HostArray:
        try:
            answer = self.call(x)
        except Exception as error:
            if self.shape is None or not self.is_undefined(error):
                raise
            answer = np.full(self.shape, np.nan)
        values = self.read(answer)
        if values.shape != self.shape:
            if self.shape is not None:
                first, now = ("×".join(map(str, s)) or "1" for s in (self.shape, values.shape))
                raise ValueError(
                    f"{self.name} returned {first} values at the start, and {now} later. Return "
                    "as many every time."
                )
            self.shape = values.shape
        return values

    def at_vector(self: "HostFunction[HostArray]", x: HostArray) -> HostArray:
        """The function gets a copy of `x`, and is not called twice in a row at one vector."""
        if (key := x.tobytes()) != self._last_vector:
            self._last_values, self._last_vector = self(x.copy()), key
        return self._last_values

    def remember(self, x: HostArray, values: HostArray) -> None:
        """Spare `at_vector` the call at `x`, whose values are already known."""
        self._last_values, self._last_vector = values, x.tobytes()


def remembered(function: Callable[[Point], T]) -> Callable[[Point], T]:
    """The function, computed once for each point, for as long as something holds that point."""
    known: WeakKeyDictionary[Point, T] = WeakKeyDictionary()

    def recall(x: Point) -> T:
        value = known.get(x)
        if value is None:
            value = known[x] = function(x)
        return value

    return recall


_compiled_call = for_host(Traced.__call__)


def _call_on_host(function: Traced, parts: PyTree, data: PyTree) -> PyTree:
    is_plain = isinstance(function, Untraced)
    return function(parts, data) if is_plain else _compiled_call(function, parts, data)


def _is_out_of_domain(error: Exception) -> bool:
    """Whether `math` raised where NumPy gives NaN or infinity, or any call raised in a probe.

    A probe may be far from any point that the function was written for.
    """
    is_invalid = type(error) is ValueError and _DOMAIN_ERROR.match(str(error)) is not None
    return is_probing() or is_invalid or isinstance(error, OverflowError)


class Noise(NamedTuple):
    """The error of a function beyond its rounding."""

    rows: Array  # the error of each row
    share: Array  # the norm of `rows`, as a share of the values' norm


class PlainCalls:
    """Samples an untraced objective, whose observations are prepared, once at each point.

    Attributes:
        noise: None until some has been found.
        least_tolerance: The optimality that the Jacobians can still resolve.
    """

    def __init__(self, objective: Objective, like: Point, box: Box | None) -> None:
        self.objective, self.dtype = objective, like.coordinates.dtype
        self.epsilon = getattr(objective.function, "epsilon", EPSILON)
        self.noise: Noise | None = None
        self.least_tolerance = self._tolerance_for(self.epsilon)
        self._box, self._is_noise_measured = box or Box.unbounded(like), False
        self._movable = np.flatnonzero(~self._box.fixed)
        results = self._results = jax.tree.leaves(objective.function.computation.result)
        wide = np.result_type(np.float64, *(leaf.dtype for leaf in results))
        self._function = HostFunction(
            call=self._call,
            name=getattr(objective.function, "name", "A function"),
            read=lambda answer: np.concatenate(jax.tree.leaves(answer), None, dtype=wide),
            shape=(sum(leaf.size for leaf in results),),
            is_undefined=_is_out_of_domain,
        )
        self._differences = Differences(
            function=np.asarray,  # each Jacobian sets its own
            pattern=self._pattern(),
            lower=np.asarray(self._box.lower[self._movable], float),
            upper=np.asarray(self._box.upper[self._movable], float),
            points=2,
            epsilon=self.epsilon,
        )
        self._sample = remembered(partial(_PlainSample, self))

    def __call__(self, x: Point) -> "_PlainSample":
        return self._sample(x)

    def values(self, x: Point) -> tuple[HostArray, OwnJacobian | None]:
        """The function's values in one vector, and its own Jacobian if it offers one."""
        self._own_jacobian: OwnJacobian | None = None
        return self._function(x), self._own_jacobian

    def _pattern(self) -> DensePattern:
        colouring = self.objective.colouring
        if colouring is None or not len(self._movable):
            return DensePattern(len(self._movable))
        rows = sum(as_real(np.zeros(a.size, a.dtype)).size for a in self._results)
        entries = np.ones(len(colouring.rows), bool), (colouring.rows, colouring.columns)
        whole = scipy.sparse.csc_array(entries, (rows, len(colouring.colours)))
        return SparsePattern(whole[:, self._movable])

    def _call(self, x: Point) -> PyTree:
        function, arguments = self.objective.function, (x.parts(), self.objective.data)
        if not isinstance(function, Untraced) or function.with_slopes is None:
            return _call_on_host(function, *arguments)
        answer, self._own_jacobian = function.with_slopes(*jax.tree.map(widened, arguments))
        return answer

    def weighted(self, values: HostArray) -> HostArray:
        return np.asarray(as_real(self.objective.observations.tangent(values)))

    def jacobian(self, x: Point, values: HostArray, own: OwnJacobian | None) -> HostArray:
        """J, or its entries if it is sparse."""
        if own is not None:
            return self.weighted(own(x, self._box).T).T
        if (given := self.objective.jacobian) is not None:
            return np.asarray(_call_on_host(given, x.parts(), self.objective.data))
        at, weighted = np.asarray(x.coordinates, float), self.weighted(values)

        def rows(movable: HostArray) -> HostArray:
            moved = at.copy()
            moved[self._movable] = movable
            # A manifold element moves by a retraction, and the other parameters exactly.
            step = (moved - at).astype(self.dtype) if x.elements else None
            turned = x if step is None else x.move(step)
            return self.weighted(self._function(turned.at(np.asarray(x.euclidean_part(moved)))))

        colouring, self._differences.function = self.objective.colouring, rows
        jacobian = np.zeros((len(weighted), x.size) if colouring is None else len(colouring.rows))
        if len(self._movable):
            found = self._differences(at[self._movable], weighted)
            if colouring is None:
                jacobian[:, self._movable] = found
            else:
                jacobian[~self._box.fixed[colouring.columns]] = found.data
        return jacobian

    def finds_noise(self, rows: Rows, first_norm: Array, end: Point) -> bool:
        """Measure the noise at the `end` of a solve, once, and allow for it from now on.

        Returns whether there is any. `first_norm` is the residual's norm at the solve's start.
        """
        if self._is_noise_measured:
            return False
        self._is_noise_measured = True
        noise = measure_noise(rows, self._box, end)
        if noise is None:
            return False
        size = max(first_norm, norm(self.weighted(self(end).values)))
        if not norm(rows.rounding(end)) < norm(noise) < MAX_RELATIVE_NOISE * size:
            return False
        self.allow_for(Noise(noise, norm(noise) / safe_divisor(size)))
        return True

    def allow_for(self, noise: Noise) -> None:
        self.noise, self._is_noise_measured = noise, True
        self.least_tolerance = self._tolerance_for(float(noise.share))
        self._differences = self._differences.central(np.asarray(noise.rows))
        self._sample = remembered(partial(_PlainSample, self))

    def _tolerance_for(self, error: float) -> float:
        if self.objective.jacobian is not None:
            return 0.0
        return float(min(_JACOBIAN_MARGIN * error ** (2 / 3), _LOOSEST_TOLERANCE))


class _PlainSample:
    def __init__(self, calls: PlainCalls, x: Point) -> None:
        # Holding the point itself would keep this sample remembered for ever.
        self._calls, self._x = calls, x.at(x.coordinates)
        self.values, self._own_jacobian = calls.values(x)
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
        jacobian = self._calls.jacobian(self._x, self.values, self._own_jacobian)
        return jacobian.astype(self._calls.dtype, copy=False)


def is_worth_optimizing(objective: Objective, columns: int) -> bool:
    return objective.work * columns > _LIGHT_WORK


@pytree
class _Values(Objective):
    """Its rows are the function's bare values, at no less than their own precision."""

    def _as_residual(self, values: PyTree, x: Point) -> Array:
        rows = as_real(flattened(values))
        return rows.astype(jnp.promote_types(rows.dtype, x.coordinates.dtype))

    def table(self, x: Point) -> Array:
        """The values, their rounding error with its sign, and the columns of J."""
        values, jacobian = self.linearize(x)
        return jnp.vstack([values, self.rounding_tangent(x), jacobian.T])

    def sparse_table(self, x: Point) -> tuple[Array, Array, Array]:
        """The same, with the entries of J for its columns."""
        values, entries = self.entries(x)
        return values, self.rounding_tangent(x), entries


def _table_of(values: Objective, like: Point) -> Table:
    assert isinstance(values, _Values)
    return compiled_partial(_Values.table, values, like, is_worth_optimizing(values, like.size))


class _Sample(NamedTuple):
    values: Array
    residual: Array
    rounding: Array
    jacobian: Array  # or its entries, if it is sparse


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
        results = jax.tree.leaves(objective.function.computation.result)
        is_complex, dtype = any(leaf.dtype.kind == "c" for leaf in results), like.coordinates.dtype
        if objective.colouring is not None:
            optimize = is_worth_optimizing(objective, objective.colouring.count)
            parts_at = compiled_partial(_Values.sparse_table, bare, like, optimize)

            def sparse_sample(x: Point) -> _Sample:
                """Only plain residuals are sparse, so there are no observations to apply."""
                values, *rest = map(np.asarray, parts_at(x))
                residual, errors, entries = (a.astype(dtype, copy=False) for a in (values, *rest))
                return _Sample(
                    as_complex(values) if is_complex else values, residual, abs(errors), entries
                )

            return cls(**vars(prepared), sample=remembered(sparse_sample))
        is_heavy = is_worth_optimizing(objective, like.size)
        table_at = table_by_terms(bare, like, _table_of) if is_heavy else _table_of(bare, like)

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
        values = unflatten_like(self.sample(x).values, like)
        return jax.tree.map(lambda value, leaf: value.astype(leaf.dtype), values, like)

    def aux_at(self, x: Point) -> PyTree:
        return self.aux and _call_on_host(self.aux, x.parts(), self.data)

    def residual(self, x: Point) -> Array:
        return self.sample(x).residual

    def linearize(self, x: Point) -> tuple[Array, Array]:
        return self.entries(x) if self.colouring is None else super().linearize(x)

    def entries(self, x: Point) -> tuple[Array, Array]:
        sample = self.sample(x)
        return sample.residual, sample.jacobian

    def rounding(self, x: Point) -> Array:
        return self.sample(x).rounding

    def probe(self, norms: Probe, *arguments: PyTree) -> tuple[Array, ...]:
        with probing():
            return norms(self, *arguments)


def plain_calls(rows: Objective) -> PlainCalls | None:
    """None unless `rows` are those of an untraced function on the host."""
    sample = rows.sample if isinstance(rows, HostObjective) else None
    return sample if isinstance(sample, PlainCalls) else None


def as_numpy(tree: T) -> T:
    return map_leaves(np.asarray, tree)


def host_task(task: Task) -> Task:
    """A single task of concrete arrays, prepared, with all its arrays in NumPy."""
    start, box, options = as_numpy((task.start, task.box, task.options))
    constraints = task.constraints
    if constraints is not None:
        assert isinstance(constraints.rows, Objective)
        constraints = replace(constraints, rows=HostObjective.of(constraints.rows, start, box))
    objective = task.objective
    is_in_numpy = isinstance(objective, Blocks)
    objective = objective.prepare() if is_in_numpy else HostObjective.of(objective, start, box)
    start = start if box is None else box.project(start)
    return Task(
        objective, start, box, constraints, options, task.rows, task.errors, solver=task.solver
    )
