"""The Levenberg-Marquardt solver of Android's context hub, with its float32 arithmetic and quirks.

`lm_solver_solve` and its kin mirror the C interface. `lm_solve` is the same solve as a pure
function, for `jit` and `vmap`.
"""

from jaxlm._moved import keep_names as _keep_names
from jaxlm.compat.contexthub.rules import LmParams, LmStatus
from jaxlm.compat.contexthub.solver import (
    MAX_LM_MEAS_DIMENSION,
    MAX_LM_STATE_DIMENSION,
    LmData,
    LmResult,
    LmSolver,
    compute_gain_ratio,
    lm_solve,
    lm_solver_destroy,
    lm_solver_init,
    lm_solver_set_data,
    lm_solver_solve,
)

_keep_names({f"{__name__}.{old}": f"{__name__}.solver" for old in ("buffers", "params", "pure")})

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
