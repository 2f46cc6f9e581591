"""An objective as the host driver sees it.

Of a JAX function, only its values, its Jacobian and its rounding error are compiled, as one table.
The data, the weights and the loss are applied to it in NumPy, so changing them compiles nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.core.bounds import Box
from jaxlm.core.rows import Probe
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, as_complex, as_real, probing
from jaxlm.problem.callbacks import remembered
from jaxlm.problem.objective import Objective, Observations, flattened, unflattened
from jaxlm.problem.plain_calls import PlainCalls, call_on_host
from jaxlm.problem.task import Task
from jaxlm.pytrees import PyTree, T, pytree
from jaxlm.tracing.cache import bound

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
        table_at = bound(_Values.table, bare, like, is_heavy(objective, like.size))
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
