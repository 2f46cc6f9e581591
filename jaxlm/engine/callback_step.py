"""The compiled part of a step whose residual the host evaluates.

One call takes the sample at the last trial point, updates the state, and proposes the next
trial. Its code depends on padded shapes alone. Between calls the state is packed into one vector,
since a dispatch costs more for each array that it passes than for the arithmetic.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxlm.constraints import rounds
from jaxlm.core import iteration
from jaxlm.core.box import Box
from jaxlm.core.damping import Nielsen, Trial, TrustRegion
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.iteration import Method, State
from jaxlm.core.stopping import Careful, column_limits, default_tolerance
from jaxlm.engine.callback_rows import Table
from jaxlm.manifolds.point import Point, Slot
from jaxlm.numerics import epsilon, nonzero, norm
from jaxlm.pytrees import select
from jaxlm.staging.cache import CAPACITY, compiled

# The host applies the caller's budget and looser tolerances, so that they compile nothing.
_STOPPING = Careful(default_tolerance(np.float64), np.iinfo(np.int32).max)
_FIRST_DAMPING = 1e-3
# A norm that rose by so many rounding levels is rejected, whatever the Jacobian there.
_CERTAIN_RISE = 32


class Report(NamedTuple):
    """What the host needs to know of the state after a step.

    `optimality` is the least tolerance at which the point passes the optimality test, and
    `cosine` the same for the test of single columns. A trial whose norm is above `ceiling` will be
    rejected. `damping` is that of the next trial.
    """

    status: Any
    moved: Any
    norm: Any
    noise: Any
    ceiling: Any
    offset: Any
    optimality: Any
    cosine: Any
    damping: Any


class _Memory(NamedTuple):
    started: Array
    state: State
    trial: Trial


class _WideTrustRegion(TrustRegion):
    """The first step may be as long as the start itself, since evaluations are dear."""

    def init(self, start: Evaluation) -> tuple[Array, Array]:
        scale, _ = super().init(start)
        return scale, jnp.maximum(norm(scale * start.x.magnitude()), start.norm)


def _method(table: Table) -> Method:
    if table.is_sparse:
        return Method(Nielsen(_FIRST_DAMPING), _STOPPING, bound_rounds=2)
    return Method(_WideTrustRegion(), _STOPPING)


def _boxes(frame: Array, x: Point) -> tuple[Box, Box]:
    """The bounds at `x`, and those of a step from it."""
    _, lower, upper, stride = frame
    at = x.coordinates
    reach = jnp.where(stride < jnp.inf, stride * jnp.abs(at), jnp.inf)
    near = Box(jnp.maximum(lower, at - reach), jnp.minimum(upper, at + reach))
    return select(reach == 0, near, Box(lower, upper)), near


def _evaluate(table: Table, frame: Array, previous: Evaluation | None) -> Evaluation:
    x = Point(frame[0], (), (Slot("real", frame.shape[1:]),))
    return table.evaluate(_boxes(frame, x)[0], x, previous)


@lru_cache(maxsize=CAPACITY)
def _packing(tree: Any, types: tuple[Any, ...]) -> tuple[int, Callable[[Array], _Memory]]:
    def begin(table: Table, frame: Array) -> _Memory:
        state = iteration.init(_method(table), _evaluate(table, frame, None))
        return _Memory(jnp.array(True), state, Trial(state.current.x, frame[0], frame[0, 0]))

    examples = tree.unflatten(jax.ShapeDtypeStruct(*kind) for kind in types)
    leaves, layout = jax.tree.flatten(jax.eval_shape(begin, *examples))
    ends = np.cumsum([leaf.size for leaf in leaves])

    def unpack(packed: Array) -> _Memory:
        pieces = zip(jnp.split(packed, ends[:-1]), leaves, strict=True)
        return layout.unflatten(p.reshape(leaf.shape).astype(leaf.dtype) for p, leaf in pieces)

    return int(ends[-1]), unpack


def _packing_of(table: Table, frame: Any) -> tuple[int, Callable[[Array], _Memory]]:
    leaves, tree = jax.tree.flatten((table, frame))
    return _packing(tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


def blank(table: Table, frame: np.ndarray) -> np.ndarray:
    """The memory with which `advance` starts a solve."""
    return np.zeros(_packing_of(table, frame)[0])


@compiled
def advance(table: Table, frame: Any, packed: Any) -> tuple[Array, Array]:
    """The new memory, and a `Report` followed by the next trial point.

    The rows of `frame` are the point of `table`, the lower and upper bounds, and the share of its
    own size by which a parameter may change in one step.
    """
    method = _method(table)
    started, before, trial = _packing_of(table, frame)[1](packed)
    reached = _evaluate(table, frame, before.current)
    state = iteration.update(method, before, trial, reached)
    state = select(started, state, iteration.init(method, reached))
    at = state.current
    trial = iteration.propose(method, state, _boxes(frame, at.x)[1])
    report = _report(state, jnp.any(at.x.coordinates != before.current.x.coordinates), trial)
    memory = _Memory(jnp.array(True), state, trial)
    return ravel_pytree(memory)[0], ravel_pytree((report, trial.x))[0]


def _report(state: State, moved: Array, trial: Trial) -> Report:
    at, sizes = state.current, state.current.sizes
    projections = jnp.where(at.free, jnp.abs(at.slope) / nonzero(at.column_norms), 0) * at.norm
    excess = projections - column_limits(at, 0)
    cosine = jnp.max(jnp.maximum(excess, 0) / nonzero(column_limits(at, 1, 0)))
    optimality = jnp.maximum(cosine, (at.offset - sizes.noise) / nonzero(sizes.spread))
    rounding = epsilon(at.norm) * at.norm + sizes.noise * (sizes.spread / nonzero(at.norm))
    ceiling = at.norm + _CERTAIN_RISE * rounding
    measures = (sizes.noise, ceiling, at.offset, optimality, cosine, trial.damping)
    return Report(state.status, moved, at.norm, *measures)


def conclude_round(
    table: Table,
    frame: Array,
    packed: Array,
    status: Array,
    penalty: rounds.Penalty,
    at: rounds.Linearized,
    tolerance: float,
) -> tuple[Array, rounds.Penalty]:
    """`rounds.conclude` at the point that the memory holds."""
    reached = _packing_of(table, frame)[1](packed).state.current
    return rounds.conclude(penalty, reached, status, at, tolerance)
