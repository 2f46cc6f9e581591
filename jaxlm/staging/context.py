"""Whether a JAX transformation is under way."""

import jax
from jax.extend.core import get_opaque_trace_state


def is_eager() -> bool:
    """False under `jit`, `grad`, `vmap` and the like, even if no argument is being traced."""
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return bool(get_opaque_trace_state() == outside)
