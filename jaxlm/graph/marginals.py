"""The covariance of each variable: its diagonal block of (JᵀJ)⁻¹.

Rounding can hide a free gauge from the factorization, which then gives huge, meaningless numbers.
So inverse iteration finds the weakest direction v, and ‖Jv‖² / ‖Dv‖² is measured on J itself, whose
rounding error is the square of that of JᵀJ.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxlm.core.status import Status
from jaxlm.graph.task import GraphTask
from jaxlm.linear.sparse.direct import Direct
from jaxlm.linear.sparse.model import Sparse, diagonal_shift
from jaxlm.numerics import Array, epsilon, nonzero, norm

_INVERSE_ITERATIONS = 3
# With a smaller eigenvalue, in rounding units, the inverse would have hardly a digit right.
_LEAST_EIGENVALUE = 4


def marginals(task: GraphTask) -> tuple[list[Array], Array, Array]:
    """Each kind's blocks, whether the graph is finite there, and whether it has no free gauge."""
    task, solver = task.prepare(), task.solver
    at = task.evaluator()(task.start, None)
    model, incidence = at.model, task.incidence
    assert isinstance(solver, Direct) and isinstance(model, Sparse)
    norms = lax.stop_gradient(model.norms)
    factor = solver.factorize(incidence, model.jacobians, diagonal_shift(norms, 0))
    inverse = solver.inverse_from(incidence, lax.stop_gradient(factor))

    def sharpen(_: Array, direction: Array) -> Array:
        solved = inverse(norms**2 * direction)
        return solved / nonzero(norm(norms * solved))

    first = jax.random.normal(jax.random.key(0), norms.shape, norms.dtype) / nonzero(norms)
    weakest = lax.fori_loop(0, _INVERSE_ITERATIONS, sharpen, first)
    stiff = model.change(weakest) ** 2 > _LEAST_EIGENVALUE * epsilon(norms)
    finite = at.is_finite() & (task.input_status() == int(Status.RUNNING))
    anchored = stiff | jnp.all(norms == 0)

    def finish(blocks: Array, is_held: Array, is_idle: Array) -> Array:
        unit = jnp.eye(blocks.shape[1], dtype=bool)[None]
        blocks = jnp.where(unit & is_idle[:, None], jnp.inf, blocks)
        blocks = jnp.where(is_held[:, None] | is_held[:, :, None], 0, blocks)
        return jnp.where(finite & anchored, blocks, jnp.nan)

    flags = incidence.tables(task.held), incidence.tables(norms == 0)
    return list(map(finish, solver.diagonal_of_inverse(factor), *flags)), finite, anchored
