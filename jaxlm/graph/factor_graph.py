"""The public face of a sparse problem."""

from collections.abc import Callable, Iterable, Mapping, Set
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, cast

import jax
import numpy as np

from jaxlm.core.options import Options
from jaxlm.core.status import is_success
from jaxlm.graph.factors import UNNAMED, Factors
from jaxlm.graph.marginals import marginals
from jaxlm.graph.problem import graph_problem
from jaxlm.graph.task import GraphTask
from jaxlm.graph.variables import checked_indices
from jaxlm.losses import Loss
from jaxlm.numerics import namespace
from jaxlm.problem.inputs import is_concrete
from jaxlm.pytrees import PyTree, restore
from jaxlm.solve import Solution
from jaxlm.tracing.cache import compiled

AnyLoss = Loss | Callable[..., Any] | None


class _Labels:
    """What a graph holds beside its factors. Copies made by JAX share one, and so compare equal."""

    def __init__(self, fixed: Any, ids: Any) -> None:
        self.fixed, self.ids = fixed, ids

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Labels) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> Any:
        leaves, tree = jax.tree.flatten((self.fixed, self.ids))
        # True equals 1, but a flag is no index.
        arrays = (np.asarray(sorted(a, key=repr) if isinstance(a, Set) else a) for a in leaves)
        return tree, *((a.dtype.kind, a.shape, tuple(a.ravel().tolist())) for a in arrays)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, init=False, eq=False, repr=False)
class FactorGraph:
    """A sum of small residuals, each of which joins a few of many variables.

    The values are an array whose first axis runs over the variables, an array of manifold
    elements, or a dict of those. The structure is analysed once, also across graphs that share it.

    Args:
        factors: Groups of factors.
        fixed: The variables that are held when a method is not told which.
        ids: For each variable, its number in a file.

    >>> steps = Factors(lambda a, b, gap: b - a - gap, [[0, 1], [1, 2], [0, 2]], [1.0, 1.0, 2.3])
    >>> FactorGraph([steps]).solve(np.zeros(3), fixed=[0]).x.round(6)
    array([0. , 1.1, 2.2])
    """

    factors: tuple[Factors, ...]
    _labels: _Labels

    def __init__(
        self, factors: Factors | Iterable[Factors], *, fixed: Any = None, ids: Any = None
    ) -> None:
        groups = tuple(factors) if isinstance(factors, Iterable) else (factors,)
        if not all(isinstance(group, Factors) for group in groups):
            raise TypeError("factors must be a list of jaxlm.Factors.")
        if not is_concrete(fixed, ids):
            raise TypeError("fixed or ids is traced. Pass a traced fixed to solve instead.")
        labels = _Labels(deepcopy(fixed), None if ids is None else np.array(ids))
        vars(self).update(factors=groups, _labels=labels)

    @property
    def fixed(self) -> Any:
        return self._labels.fixed

    @property
    def ids(self) -> np.ndarray | None:
        return cast(np.ndarray | None, self._labels.ids)

    def replace(self, **changes: Any) -> "FactorGraph":
        """A copy with other values for some arguments of the constructor."""
        kept = {"factors": self.factors, "fixed": self.fixed, "ids": self.ids}
        return FactorGraph(**{**kept, **changes})

    def solve(
        self,
        values: PyTree,
        *,
        fixed: Any = None,
        loss: AnyLoss = None,
        options: Options = Options(),
    ) -> Solution:
        """Minimise the cost, from `values`.

        Args:
            values: The start.
            fixed: Variables held at their start: indices or booleans, or a dict of those, or
                names. It replaces the graph's own.
            loss: The loss of the groups that have none.
            options: Settings of the solver.

        The result's `residual` has a whitened array for each group that is not empty, with a row
        for each factor.
        """
        with graph_problem(self.factors, values, self._fixed(fixed), loss, options) as problem:
            outcome = problem.solve()
            return Solution(
                x=problem.variables.build(outcome.x),
                residual=outcome.residual,
                cost=outcome.cost,
                success=namespace(outcome.status).asarray(is_success(outcome.status)),
                status=outcome.status,
                iterations=outcome.iterations,
                history=outcome.history,
                active_bounds=None,
                multipliers=(),
            )

    def cost(self, values: PyTree, *, loss: AnyLoss = None) -> Any:
        """½ Σ rᵀΩr over all factors, or the robust cost."""
        with graph_problem(self.factors, values, None, loss, Options()) as problem:
            return problem.precision.deliver(_cost(problem.task))

    def marginals(
        self, values: PyTree, variables: Any = None, *, fixed: Any = None, loss: AnyLoss = None
    ) -> Any:
        """The covariance of each chosen variable, in its tangent space, at a solution.

        Args:
            values: The solution.
            variables: Indices, or a dict of them. The default is all variables.
            fixed: As given to `solve`. The covariances are relative to these variables.
            loss: As given to `solve`.

        Returns a matrix for each index, in a dict if the variables have names. It is zero for
        what is fixed, and has an infinite diagonal for what no factor constrains. A free gauge
        is an error, or NaN under `jit`.
        """
        with graph_problem(self.factors, values, self._fixed(fixed), loss, Options()) as problem:
            known = problem.variables
            if variables is None:
                every = (np.arange(kind.variables) for kind in known.kinds)
                variables = dict(zip(known.names, every, strict=True))
            wanted = variables if isinstance(variables, Mapping) else {UNNAMED: variables}
            kinds = {name: known.kind_of(name, "variables") for name in wanted}
            indices = {
                name: checked_indices(wanted[name], known.kinds[kind].variables, "variables")
                for name, kind in kinds.items()
            }
            found = _marginals(problem.analysed("cholesky"))
            blocks, finite, anchored = problem.precision.deliver(found)
            _check_determined(finite, anchored)
            chosen = {name: blocks[kind][indices[name]] for name, kind in kinds.items()}
            return chosen.get(UNNAMED, chosen)

    def _fixed(self, given: Any) -> Any:
        return self.fixed if given is None else given

    def __repr__(self) -> str:
        return f"FactorGraph({list(self.factors)})"

    def tree_flatten(self) -> tuple[tuple[Factors, ...], _Labels]:
        return self.factors, self._labels

    @classmethod
    def tree_unflatten(cls, labels: _Labels, factors: Iterable[Factors]) -> "FactorGraph":
        return restore(cls, factors=tuple(factors), _labels=labels)


_marginals = compiled(marginals)


@compiled
def _cost(task: GraphTask) -> jax.Array:
    task = task.prepare().with_finite_slopes()
    return cast(jax.Array, task.cost(task.residuals(task.start)))


def _check_determined(finite: Any, anchored: Any) -> None:
    if not is_concrete(finite, anchored):
        return
    if not finite:
        raise ValueError("The residual or its Jacobian is not finite at values. Give a solution.")
    if not anchored:
        raise ValueError(
            "The graph has a free gauge: some motion of the variables leaves the cost as it is, "
            "so their covariance is infinite. Fix a variable in each component, as with "
            "fixed=[0], or add a prior. If you have, and the values are float32, use float64."
        )
