"""`FactorGraph`: the solve, the cost and the covariances of a sum of small residuals."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence, Set
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxlm.codegen.cache import compiled
from jaxlm.core.options import Options
from jaxlm.core.status import is_success
from jaxlm.graph.factors import UNNAMED, AnyLoss, Factors
from jaxlm.graph.marginals import Covariance
from jaxlm.graph.problem import GraphProblem, graph_problem
from jaxlm.graph.variables import Selection, Variables
from jaxlm.inputs.arrays import is_concrete
from jaxlm.inputs.bounds import Bounds
from jaxlm.inputs.constraints import Constraint, split_multipliers
from jaxlm.numerics import ignore_fp_errors, namespace
from jaxlm.pytrees import PyTree, T, without_init
from jaxlm.solve import Solution

# The most variables that an error message names.
_MOST_NAMED = 5


class _Labels:
    """The static part of a graph as a pytree. It compares by content, as `jit` needs."""

    def __init__(self, fixed: object, ids: object) -> None:
        self.fixed, self.ids = fixed, ids

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Labels) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> Hashable:
        leaves, tree = jax.tree.flatten((self.fixed, self.ids))
        # True equals 1, but a flag is no index.
        arrays = (np.asarray(sorted(a, key=repr) if isinstance(a, Set) else a) for a in leaves)
        return tree, *((a.dtype.kind, a.shape, tuple(a.ravel().tolist())) for a in arrays)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, init=False, eq=False, repr=False)
class FactorGraph:
    """A sum of small residuals, each of which joins a few of many variables.

    The values are an array whose first axis runs over the variables, an array of manifold
    elements, or a dict of those. Outside `jit` it is solved in NumPy, so a new size or structure
    compiles nothing.

    Args:
        factors: Groups of factors.
        fixed: The variables that are held when a method is not told which.
        ids: For each variable, its number in a file; for a dict of values, a dict of those.

    >>> steps = Factors(lambda a, b, gap: b - a - gap, [[0, 1], [1, 2], [0, 2]], [1.0, 1.0, 2.3])
    >>> FactorGraph([steps]).solve(np.zeros(3), fixed=[0]).x.round(6)
    array([0. , 1.1, 2.2])
    """

    factors: tuple[Factors, ...]
    _labels: _Labels

    def __init__(
        self, factors: Factors | Iterable[Factors], *, fixed: object = None, ids: Any = None
    ) -> None:
        groups = tuple(factors) if isinstance(factors, Iterable) else (factors,)
        if not all(isinstance(group, Factors) for group in groups):
            raise TypeError("factors must be a list of jaxlm.Factors.")
        if not is_concrete(fixed, ids):
            raise TypeError("fixed or ids is traced. Pass a traced fixed to solve instead.")
        if isinstance(ids, Mapping):
            ids = {name: np.array(each) for name, each in ids.items()}
        elif ids is not None:
            ids = np.array(ids)
        vars(self).update(factors=groups, _labels=_Labels(deepcopy(fixed), ids))

    @property
    def fixed(self) -> Any:
        return self._labels.fixed

    @property
    def ids(self) -> Any:
        return self._labels.ids

    def replace(self, **changes: Any) -> "FactorGraph":
        """A copy with other values for some arguments of the constructor."""
        kept = {"factors": self.factors, "fixed": self.fixed, "ids": self.ids}
        return FactorGraph(**{**kept, **changes})

    def solve(
        self,
        values: PyTree,
        *,
        fixed: object = None,
        loss: AnyLoss = None,
        options: Options = Options(),
        bounds: Bounds | None = None,
        constraints: Constraint | Sequence[Constraint] = (),
    ) -> Solution:
        """Minimise the cost, from `values`.

        Args:
            values: The start.
            fixed: Variables held at their start: indices or booleans, or a dict of those, or
                names. It replaces the graph's own.
            loss: The loss of the groups that have none.
            options: Settings of the solver.
            bounds: `(lower, upper)`, each a scalar, like the values, or a dict of some names.
            constraints: Equalities and inequalities on the values. Their pattern is found from
                their trace, so that they stay sparse.

        The result's `residual` has a whitened array for each group that is not empty, with a row
        for each factor.
        """
        fixed = self._fixed_or_own(fixed)
        with graph_problem(
            self.factors, values, fixed, loss, options, bounds, constraints
        ) as problem:
            outcome, sides = problem.solve(), None
            if bounds is not None and outcome.active_bounds is not None:
                sides = problem.variables.tangents_at(outcome.active_bounds)
            solution = Solution(
                x=problem.variables.values_at(outcome.x),
                residual=outcome.residual,
                cost=outcome.cost,
                success=namespace(outcome.status).asarray(is_success(outcome.status)),
                status=outcome.status,
                iterations=outcome.iterations,
                optimality=outcome.optimality,
                history=outcome.history,
                active_bounds=sides,
                multipliers=split_multipliers(problem.task, outcome.multipliers),
            )
            return problem.precision.deliver(solution)

    def cost(self, values: PyTree, *, loss: AnyLoss = None) -> Any:
        """½ Σ rᵀΩr over all factors, or the robust cost."""
        with graph_problem(self.factors, values, None, loss, Options()) as problem:
            return problem.precision.deliver(problem.cost())

    def marginals(
        self,
        values: PyTree,
        variables: object = None,
        *,
        fixed: object = None,
        loss: AnyLoss = None,
    ) -> Any:
        """The covariance of each chosen variable, in its tangent space, at a solution.

        Args:
            values: The solution.
            variables: Indices, or a dict of them. The default is all variables.
            fixed: As given to `solve`. The covariances are relative to these variables.
            loss: As given to `solve`.

        Returns a matrix for each index, in a dict if the variables have names. It is zero for
        what is fixed. It has an infinite diagonal where a variable can move by itself at no cost,
        as a landmark can along its only bearing. To choose a variable that can move freely
        together with others is an error that names it. Under `jit`, any such motion gives NaN.
        """
        fixed = self._fixed_or_own(fixed)
        with graph_problem(self.factors, values, fixed, loss, Options()) as problem:
            chosen = problem.variables.select(variables)
            blocks = _covariances(problem, Covariance.blocks, list(chosen.values()))
            named = dict(zip(chosen, blocks, strict=True))
            return named.get(UNNAMED, named)

    def joint_marginals(
        self, values: PyTree, variables: object, *, fixed: object = None, loss: AnyLoss = None
    ) -> Any:
        """The covariance of the chosen variables together, as one matrix. See `marginals`.

        Its rows are the tangent coordinates of each variable in turn, in the order of `variables`.

        >>> steps = Factors(jaxlm.graph.between, [[0, 1], [1, 2]], [1.0, 1.0])
        >>> FactorGraph([steps], fixed=[0]).joint_marginals(np.arange(3.0), [2, 1]).round(6)
        array([[2., 1.],
               [1., 1.]])
        """
        fixed = self._fixed_or_own(fixed)
        with graph_problem(self.factors, values, fixed, loss, Options()) as problem:
            if not (chosen := problem.variables.select(variables)):
                raise ValueError("variables is empty. Give the indices of at least one.")
            return _covariances(problem, Covariance.joint, list(chosen.values()))

    def _fixed_or_own(self, given: object) -> object:
        return self.fixed if given is None else given

    def __repr__(self) -> str:
        return f"FactorGraph({list(self.factors)})"

    def tree_flatten(self) -> tuple[tuple[Factors, ...], _Labels]:
        return self.factors, self._labels

    @classmethod
    def tree_unflatten(cls, labels: _Labels, factors: Iterable[Factors]) -> "FactorGraph":
        return without_init(cls, factors=tuple(factors), _labels=labels)


def _covariances(
    problem: GraphProblem, read: Callable[[Covariance, list[Selection]], T], chosen: list[Selection]
) -> T:
    task = problem.task_with_solver("cholesky")
    if not problem.on_host:
        return compiled(read)(compiled(Covariance.of)(task), chosen)
    covariance = ignore_fp_errors(Covariance.of)(task)
    _check_determined(covariance, problem.variables, chosen)
    return problem.precision.deliver(ignore_fp_errors(read)(covariance, chosen))


def _check_determined(
    covariance: Covariance, variables: Variables, chosen: list[Selection]
) -> None:
    if not covariance.is_finite:
        raise ValueError("The residual or its Jacobian is not finite at values. Give a solution.")
    if (is_free := covariance.free) is None:
        return
    free = []
    for selection in chosen:
        name = variables.names[selection.kind]
        indices = np.unique(selection.indices[is_free[covariance.coordinates(selection)].any(-1)])
        free += [f"values{'' if name is UNNAMED else [name]}[{index}]" for index in indices]
    if not free:
        return
    rest = len(free) - _MOST_NAMED
    named = ", ".join(free[:_MOST_NAMED]) + (f" and {rest} more" if rest > 0 else "")
    tables = covariance.incidence.tables(is_free | covariance.weak)
    if not covariance.fixed.any() and all(table.any(1).all() for table in tables):
        remedy = "Fix a variable in each component, as with fixed=[0], or add a prior."
    else:
        remedy = "Fix a variable among those that move, add a factor on them, or choose others."
    narrow = " Or the cause is float32: use float64." * (covariance.factor.dtype == np.float32)
    raise ValueError(
        f"The graph has a free gauge: a motion that includes {named} leaves the cost as it is, so "
        f"that covariance is infinite. {remedy}{narrow}"
    )
