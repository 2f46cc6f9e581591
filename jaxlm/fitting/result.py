"""The result of a fit."""

from jaxlm.core.task import Outcome
from jaxlm.inputs.problem import Problem
from jaxlm.pytrees import PyTree, pytree
from jaxlm.results import AnyArray, Result


@pytree
class FitResult(Result):
    """The result of `fit`, with the fields that all results share.

    Attributes:
        params: An array, or a dict if the start was one.
        stderr: One-sigma errors, shaped like `params`. Zero for a parameter that is held,
            infinite for one that the data do not determine, and NaN if the fit failed.
        covariance: Over the parameters flattened in JAX's order, in which dict keys are sorted.
        dof: The number of data points, less that of the parameters which they determine.
    """

    params: PyTree
    stderr: PyTree
    covariance: AnyArray
    dof: AnyArray

    def __repr__(self) -> str:
        return self._repr("params", "stderr")


def fit_result(problem: Problem, outcome: Outcome) -> FitResult:
    result = FitResult(
        params=problem.layout.build(outcome.x.parts()),
        stderr=problem.layout.like(outcome.stderr),
        covariance=outcome.covariance,
        dof=outcome.dof,
        **problem.common_fields(outcome),
    )
    return result._with_fault(problem.fault(outcome, "data point"))
