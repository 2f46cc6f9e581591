"""A checked call on a graph: the task, and the way back to the user's terms."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from jaxlm.core.options import Options
from jaxlm.core.task import Outcome
from jaxlm.engine import watch
from jaxlm.graph import solving
from jaxlm.graph.factors import Factors
from jaxlm.graph.structure import Joins, incidence_of, kinds_joined, structure_of
from jaxlm.graph.task import GraphTask
from jaxlm.graph.tracing import group_of
from jaxlm.graph.variables import Variables
from jaxlm.inputs.arrays import Precision
from jaxlm.inputs.problem import checked_options
from jaxlm.manifolds.point import Point
from jaxlm.pytrees import PyTree
from jaxlm.staging.cache import compiled

_solve = compiled(solving.solve)


@dataclass(frozen=True)
class GraphProblem:
    task: GraphTask
    variables: Variables
    precision: Precision
    joins: Joins
    watcher: watch.Watcher | None

    def analysed(self, linear_solver: str | None) -> GraphTask:
        structure = structure_of(self.joins, self.variables.kinds, linear_solver)
        return replace(self.task, incidence=structure.incidence, solver=structure.solver)

    def solve(self) -> Outcome:
        task = self.analysed(self.task.options.linear_solver)
        if self.watcher is None:
            return self.precision.deliver(_solve(task))
        return self.precision.deliver(solving.watched(task, self.watcher, self.values))

    def values(self, x: Point) -> PyTree:
        return self.variables.build(self.precision.deliver(x))


@contextmanager
def graph_problem(
    factors: Sequence[Factors], values: PyTree, fixed: Any, loss: Any, options: Options
) -> Iterator[GraphProblem]:
    """The problem, to be solved within this context, which sets its precision."""
    factors = [group for group in factors if len(group)]
    if not factors:
        raise ValueError("The graph has no factors, so there is no residual. Give at least one.")
    variables = Variables.of(values)
    layout = variables.layout
    precision = Precision.of(layout.arrays, (values, factors))
    with precision.scope():
        joins = tuple((group._wiring, kinds_joined(group._wiring, variables)) for group in factors)
        groups = tuple(
            group_of(group, kinds, variables, loss, precision)
            for group, (_, kinds) in zip(factors, joins, strict=True)
        )
        options, watcher = watch.separate(_for_graphs(checked_options(options, precision)))
        task = GraphTask(
            groups,
            layout.point(layout.parts, precision, None),
            variables.held(fixed),
            incidence_of(joins, variables.kinds),
            None,
            options,
        )
        yield GraphProblem(task, variables, precision, joins, watcher)


def _for_graphs(options: Options) -> Options:
    if options.derivative == "unrolled":
        raise ValueError("derivative='unrolled' does not work on a graph. Use 'implicit'.")
    if options.damping == "trust_region":
        raise ValueError("damping='trust_region' does not work on a graph. Use 'nielsen'.")
    return options
