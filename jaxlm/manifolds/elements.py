"""One interface to jaxlie's groups and to the user's own manifolds."""

import math
import sys
from typing import Any

import jax
from jax import Array


def _is_lie_group(value: Any) -> bool:
    # Nobody holds a jaxlie element without having imported jaxlie.
    jaxlie = sys.modules.get("jaxlie")
    return jaxlie is not None and isinstance(value, jaxlie.MatrixLieGroup)


def is_element(value: Any) -> bool:
    protocol = ("tangent_dim", "retract", "local")
    return _is_lie_group(value) or all(hasattr(value, name) for name in protocol)


def tangent_shape(element: Any) -> tuple[int, ...]:
    batch = element.get_batch_axes() if _is_lie_group(element) else ()
    return (*batch, int(element.tangent_dim))


def tangent_size(element: Any) -> int:
    return math.prod(tangent_shape(element))


def retract(element: Any, delta: Array) -> Any:
    """Move by `delta`. Groups are perturbed on the right, then put back on the manifold."""
    with jax.default_matmul_precision("highest"):
        if _is_lie_group(element):
            moved = (element @ type(element).exp(delta)).normalize()
        else:
            moved = element.retract(delta)
    return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, element)
