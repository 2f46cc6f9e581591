"""SymForce's `LevenbergMarquardtSolver`, with its values, geometry, parameters and records."""

from jaxlm._moved import keep_names as _keep_names
from jaxlm.compat.symforce.geometry import Pose2, Pose3, Rot2, Rot3
from jaxlm.compat.symforce.index import Index, IndexEntry, Key, ValueType
from jaxlm.compat.symforce.linear_solvers import LinearSolver
from jaxlm.compat.symforce.linearization import Linearization, linearizer
from jaxlm.compat.symforce.optimizer import optimize
from jaxlm.compat.symforce.params import LambdaUpdateType, OptimizerParams
from jaxlm.compat.symforce.solver import LevenbergMarquardtSolver
from jaxlm.compat.symforce.stats import (
    FailureReason,
    OptimizationIteration,
    OptimizationStats,
    OptimizationStatus,
)
from jaxlm.compat.symforce.values import Values

_keep_names({f"{__name__}.{old}": f"{__name__}.geometry" for old in ("poses", "rotations")})

# The original's spellings.
lambda_update_type_t = LambdaUpdateType
levenberg_marquardt_solver_failure_reason_t = FailureReason
optimization_status_t = OptimizationStatus
optimizer_params_t = OptimizerParams

__all__ = [
    "FailureReason",
    "Index",
    "IndexEntry",
    "Key",
    "LambdaUpdateType",
    "LevenbergMarquardtSolver",
    "LinearSolver",
    "Linearization",
    "OptimizationIteration",
    "OptimizationStats",
    "OptimizationStatus",
    "OptimizerParams",
    "Pose2",
    "Pose3",
    "Rot2",
    "Rot3",
    "ValueType",
    "Values",
    "lambda_update_type_t",
    "levenberg_marquardt_solver_failure_reason_t",
    "linearizer",
    "optimization_status_t",
    "optimize",
    "optimizer_params_t",
]
