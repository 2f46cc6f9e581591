"""SymForce's `LevenbergMarquardtSolver`, with its values, geometry, parameters and records."""

from jaxlm._moved import keep_names as _keep_names
from jaxlm.compat.symforce.geometry import Pose2, Pose3, Rot2, Rot3
from jaxlm.compat.symforce.linearization import Linearization, LinearSolver, linearizer
from jaxlm.compat.symforce.records import (
    FailureReason,
    LambdaUpdateType,
    OptimizationIteration,
    OptimizationStats,
    OptimizationStatus,
    OptimizerParams,
)
from jaxlm.compat.symforce.solver import LevenbergMarquardtSolver, optimize
from jaxlm.compat.symforce.values import Index, IndexEntry, Key, Values, ValueType

_MOVED = {
    "index": "values",
    "linear_solvers": "linearization",
    "optimizer": "solver",
    "params": "records",
    "poses": "geometry",
    "rotations": "geometry",
    "stats": "records",
}
_keep_names({f"{__name__}.{old}": f"{__name__}.{new}" for old, new in _MOVED.items()})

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
