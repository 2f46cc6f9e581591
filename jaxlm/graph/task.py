"""One solve of a graph as a pytree, and its evaluation at a point."""

from dataclasses import dataclass, replace

import jax

from jaxlm.control import surely
from jaxlm.core.bounds import Box
from jaxlm.core.evaluation import Evaluation, Norms, Previous
from jaxlm.core.iteration import Evaluate
from jaxlm.core.options import Options
from jaxlm.core.rows import Probe
from jaxlm.core.status import Status, first_status
from jaxlm.graph.groups import Group
from jaxlm.linear.sparse.incidence import Incidence, flatten
from jaxlm.linear.sparse.model import Solver, Sparse, Structure
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag, epsilon, namespace, norm, on_host, root, where
from jaxlm.problem.objective import unflattened
from jaxlm.pytrees import PyTree, pytree


@pytree
class GraphTask:
    """`held` flags the tangent coordinates that are fixed. A cost alone needs no `solver`."""

    groups: tuple[Group, ...]
    start: Point
    held: Array
    incidence: Incidence
    solver: Solver | None
    options: Options

    def prepare(self) -> "GraphTask":
        return replace(self, groups=tuple(group.prepare() for group in self.groups))

    @property
    def box(self) -> Box:
        """What is held, as bounds that are equal."""
        free, at = Box.unbounded(self.start), self.start.coordinates
        return Box(where(self.held, at, free.lower), where(self.held, at, free.upper))

    def probe(self, norms: Probe, *arguments: PyTree) -> tuple[Array, ...]:
        return norms(_Flattened(self), *arguments)

    def with_finite_slopes(self) -> "GraphTask":
        """As for a dense `Task`."""
        groups = (replace(g, kernel=g.kernel.with_finite_slopes()) for g in self.groups)
        return replace(self, groups=tuple(groups))

    def input_status(self) -> Array:
        xp, damping = namespace(self.start.coordinates), self.options.initial_damping
        valid: Flag = xp.stack([group.is_valid() for group in self.groups]).all()
        if damping is not None:
            valid &= xp.asarray(damping) >= 0
        return first_status((~valid, Status.INVALID_INPUT))

    def residuals(self, x: Point) -> list[Array]:
        """Whitened, with a row for each factor."""
        return [g.residuals(g.gather(x, self.incidence, i)) for i, g in enumerate(self.groups)]

    def cost(self, residuals: list[Array]) -> Array:
        pairs = zip(self.groups, residuals, strict=True)
        return flatten([group.weigh(residual)[0] for group, residual in pairs]).sum() / 2

    def linearize(self, x: Point) -> tuple[list[Array], list[Array], Array]:
        """The weighted Jacobians and residuals, and √(2 cost)."""
        jacobians, residuals, squares = [], [], []
        for i, group in enumerate(self.groups):
            residual, jacobian = group.linearize(group.gather(x, self.incidence, i))
            square, weight = group.weigh(residual)
            if weight is not None:
                jacobian, residual = jacobian * weight[:, None, None], residual * weight[:, None]
            if not surely(~self.held.any()):
                jacobian = where(self.incidence.gather(self.held, i)[:, None], 0, jacobian)
            jacobians.append(jacobian)
            residuals.append(residual)
            squares.append(square)
        return jacobians, residuals, root(flatten(squares).sum())

    def evaluator(self) -> Evaluate:
        def structure() -> Structure:
            assert self.solver is not None
            return Structure(self.incidence, self.solver)

        def evaluate(x: Point, previous: Previous) -> Evaluation:
            jacobians, residuals, size = self.linearize(x)
            model = Sparse.of(structure, jacobians, residuals)
            rounding = epsilon(size) * (norm(model.norms * x.magnitude()) + model.size)
            # Squares that underflowed say nothing.
            size = where((size == 0) & (model.size > 0), model.size, size)
            # No scale is remembered: a distant landmark must be free to recede as its column fades.
            return Evaluation.of(x, model, Norms(size, model.size, rounding), None, None)

        return evaluate


@dataclass(frozen=True)
class _Flattened:
    """The residuals of all factors as one vector, for the checks of a success."""

    task: GraphTask

    def residual(self, x: Point) -> Array:
        return flatten(self.task.residuals(x))

    def cost_norm(self, residual: Array) -> Array:
        start, of = self.task.start, self.task.residuals
        shapes = of(start) if on_host(residual) else jax.eval_shape(of, start)
        return root(2 * self.task.cost(unflattened(residual, shapes)))
