"""Conjugate gradients on the normal equations, preconditioned by each variable's own block."""

from collections.abc import Sequence

import numpy as np

from jaxlm.control import Product
from jaxlm.linear.conjugate_gradients import conjugate_gradients
from jaxlm.linear.sparse.blocks import add_rows, inner, invert_lower, product, semidefinite_cholesky
from jaxlm.linear.sparse.incidence import Incidence, flatten
from jaxlm.numerics import Array
from jaxlm.pytrees import pytree

# The optimality test trusts the decrease that a step predicts, so the step must be fairly exact.
_STEP_TOLERANCE = 1e-4


def block_jacobi(incidence: Incidence, jacobians: Sequence[Array], shift: Array) -> Product:
    blocks = [
        t[..., None] * np.eye(t.shape[1], dtype=t.dtype)[None] for t in incidence.tables(shift)
    ]
    for group, jacobian in enumerate(jacobians):
        for kind, indices, columns in incidence.slots(group):
            own = jacobian[..., columns]
            blocks[kind] = add_rows(blocks[kind], indices, product(own.mT, own))
    whiteners = [invert_lower(semidefinite_cholesky(block)) for block in blocks]
    inverses = [product(whitener.mT, whitener) for whitener in whiteners]

    def precondition(vector: Array) -> Array:
        pairs = zip(inverses, incidence.tables(vector), strict=True)
        return flatten([inner(inverse, table[:, None], 2) for inverse, table in pairs])

    return precondition


@pytree
class Iterative:
    def inverse(self, incidence: Incidence, jacobians: Sequence[Array], shift: Array) -> Product:
        precondition = block_jacobi(incidence, jacobians, shift)

        def matrix(vector: Array) -> Array:
            return incidence.normal(jacobians, vector) + shift * vector

        return lambda right: conjugate_gradients(matrix, right, _STEP_TOLERANCE, precondition)
