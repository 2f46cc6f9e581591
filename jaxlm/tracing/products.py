"""The precision of matrix products. An accelerator's default keeps too few digits to converge."""

from contextlib import AbstractContextManager, nullcontext

import jax


def full_precision() -> AbstractContextManager[object]:
    """For what this thread traces within it, unless the user has chosen a precision."""
    is_chosen = getattr(jax.config, "jax_default_matmul_precision", None) is not None
    return nullcontext() if is_chosen else jax.default_matmul_precision("highest")
