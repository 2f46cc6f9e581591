"""The Levenberg-Marquardt solver of Android's context hub, with its float32 arithmetic and quirks.

`lm_solver_solve` and its kin mirror the C interface. `lm_solve` is the same solve as a pure
function, for `jit` and `vmap`.
"""

from jaxlm.compat.contexthub.buffers import (
    LmData,
    LmSolver,
    compute_gain_ratio,
    lm_solver_destroy,
    lm_solver_init,
    lm_solver_set_data,
    lm_solver_solve,
)
from jaxlm.compat.contexthub.params import (
    MAX_LM_MEAS_DIMENSION,
    MAX_LM_STATE_DIMENSION,
    LmParams,
    LmStatus,
)
from jaxlm.compat.contexthub.pure import LmResult, lm_solve

__all__ = [
    "MAX_LM_MEAS_DIMENSION",
    "MAX_LM_STATE_DIMENSION",
    "LmData",
    "LmParams",
    "LmResult",
    "LmSolver",
    "LmStatus",
    "compute_gain_ratio",
    "lm_solve",
    "lm_solver_destroy",
    "lm_solver_init",
    "lm_solver_set_data",
    "lm_solver_solve",
]
