"""One fit to many data sets that share some parameters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import jax
import numpy as np

from jaxlm.codegen.internals import is_eager
from jaxlm.core.options import Options
from jaxlm.fitting.priors import Priors, shared_among_sets
from jaxlm.fitting.problem import fit_problem
from jaxlm.fitting.result import FitResult, fit_result, one_set
from jaxlm.fitting.ties import Tied, coordinates_of
from jaxlm.inputs.arrays import Stored
from jaxlm.inputs.bounds import Bounds
from jaxlm.inputs.data import Noise
from jaxlm.inputs.fit import FitProblem
from jaxlm.inputs.problem import Settings
from jaxlm.losses import Loss
from jaxlm.numerics import Array, namespace
from jaxlm.operation import coupled
from jaxlm.problems.noise import Data
from jaxlm.problems.task import Outcome
from jaxlm.pytrees import PyTree, pytree, static
from jaxlm.results.goodness import Context
from jaxlm.results.indexing import Index
from jaxlm.results.report import Entry, Report, entries_of, spread_table
from jaxlm.results.result import AnyArray
from jaxlm.uncertainty.batch_source import RememberedSets

# The fields of an outcome that have one value for all the data sets together.
_JOINT_FIELDS = ("status", "iterations", "cost", "optimality", "dof")


@pytree
class GlobalResult(FitResult):
    """A result whose `covariance` has a block for each set, over its parameters and the shared."""

    _shared: tuple[str, ...] = static(default=())

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.covariance)[:-2]

    def __getitem__(self, index: Index) -> FitResult:  # type: ignore[override]
        """One data set. After `vmap`, the index first chooses among the global fits."""
        if np.ndim(self.status):
            return super().__getitem__(index)
        return one_set(self, self._shared, index)

    def _entries(self, tree: PyTree) -> list[Entry]:
        batch = self._batch_shape
        spread = {k: np.broadcast_to(tree[k], batch + np.shape(tree[k])) for k in self._shared}
        return list(entries_of(tree | spread, len(batch)))

    def _facts(self) -> dict[str, AnyArray]:
        facts = super()._facts()
        return {name: np.broadcast_to(value, self._batch_shape) for name, value in facts.items()}

    def _report(self) -> Report:
        trees = self.params, self.stderr, self.active_bounds
        params, stderr, sides = (tree and {k: tree[k] for k in self._shared} for tree in trees)
        values, errors = (list(entries_of(tree, 0)) for tree in (params, stderr))
        columns, names, context = self._columns_and_derived(), self.names, self._context
        assert context is not None
        places = [names.index(name) for name, _ in values]
        fixed = None if context.fixed is None else np.asarray(context.fixed)[places]
        tied = tuple(i for i, place in enumerate(places) if place in self._tied)
        shared = replace(
            self, active_bounds=sides, _context=replace(context, fixed=fixed), _tied=tied
        )
        own = [Entry(k, np.ravel(v)) for k, v in columns.items() if k not in dict(values)]
        title = f"{math.prod(self._batch_shape):,} data sets. {self.message}"
        tables = [shared._parameter_table(values, errors)]
        tables += [spread_table("each set", own)] if own else []
        return [title, *tables, *self._defaults_held(), self._statistics_table()]


def fit_global(
    model: Callable[..., object],
    x: PyTree,
    y: Any,
    p0: Any = None,
    *,
    shared: str | Sequence[str],
    x_per_fit: bool = False,
    sigma: Any = None,
    sigma_x: PyTree = None,
    absolute_sigma: bool = False,
    noise: Literal["gaussian", "poisson"] = "gaussian",
    bounds: Bounds | None = None,
    fixed: PyTree = None,
    tied: Tied | None = None,
    priors: Priors | None = None,
    loss: Loss | Callable[..., object] | None = None,
    options: Options = Options(),
) -> FitResult:
    """Fit many data sets at once, with one value of each `shared` parameter for all of them.

    The other arguments and their shapes are those of `fit_batch`. In the result, `params` and
    `stderr` are dicts, in which the other parameters have the batch axes. `covariance` has them
    too: for each set it is that of its own and the shared parameters. `cost`, `status` and `dof`
    are of the whole. A prior on a shared parameter counts once, and any other once for each set.

    >>> t = np.arange(4.0)
    >>> res = fit_global(lambda t, a, b: a + b * t, t, [1 + 2 * t, 5 + 2 * t], shared=["b"])
    >>> print(res.params["a"].round(9), res.params["b"].round(9), res.dof)
    [1. 5.] 2.0 5
    """
    # Every step needs all the sets, so they cannot stay on disk.
    y, sigma = (np.asarray(a) if Stored.is_on_disk(a) else a for a in (y, sigma))
    settings = Settings(bounds, fixed, (), loss, options)
    errors = Noise(sigma, absolute_sigma, noise, sigma_x)
    with fit_problem(
        model, x, y, p0, errors, settings, tied, priors, in_batch=True, x_per_fit=x_per_fit
    ) as problem:
        _check_supported(problem)
        names = _checked_names(shared, problem)
        problem = shared_among_sets(problem, names)
        solve = partial(coupled.solve, is_shared=coordinates_of(names, problem.layout, "shared"))
        problem, outcome = problem.solved_by(solve)
        result = _global_result(problem, outcome, names)
        sets = RememberedSets.copied(x, problem, result.params) if is_eager() else None
        return result._with_source(sets)


def _check_supported(problem: FitProblem) -> None:
    options = problem.task.options
    if not math.prod(problem.batch or ()):
        raise ValueError("y holds no data sets. Give at least one.")
    if problem.task.start.elements:
        raise ValueError("p0 holds a manifold element, which fit_global cannot. Use a FactorGraph.")
    is_unrolled = options.derivative == "unrolled"
    if options.linear_solver or options.damping == "trust_region" or is_unrolled:
        raise ValueError(
            "fit_global has a linear solver of its own, Nielsen's damping and implicit "
            "derivatives. Leave linear_solver, damping and derivative out of options."
        )


def _checked_names(shared: str | Sequence[str] | None, problem: FitProblem) -> tuple[str, ...]:
    layout = problem.layout
    known = list(layout.labels or layout.build(layout.parts))
    names = (shared,) if isinstance(shared, str) else tuple(shared or ())
    if not names:
        raise ValueError(f"shared is empty. Name some of {known}, or use fit_batch.")
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"shared names {unknown[0]!r}, which is no parameter. Use {known}.")
    return tuple(dict.fromkeys(names))


def _global_result(problem: FitProblem, outcome: Outcome, names: tuple[str, ...]) -> FitResult:
    """Build the result of a batch whose sets all repeat the joint values, and keep those once."""
    batch, xp, labels = problem.batch or (), namespace(outcome.cost), problem.layout.labels
    count = math.prod(batch)
    joint: dict[str, Any] = {k: xp.broadcast_to(getattr(outcome, k), count) for k in _JOINT_FIELDS}
    inner = problem.precision.in_numpy() if xp is np else problem.precision
    each = inner.deliver(replace(outcome, history=None, **joint), batch)
    sets = fit_result(replace(problem, precision=inner), each)
    context, order = sets._context, np.argsort(labels) if labels else np.arange(outcome.x.size)
    assert context is not None

    def of_first_set(array: Array) -> Array:
        return array[(0,) * len(batch) + (...,)]

    def by_name(tree: PyTree) -> PyTree:
        tree = {k: tree[..., i] for i, k in enumerate(labels)} if labels else tree
        return tree | jax.tree.map(of_first_set, {name: tree[name] for name in names})

    fixed = None if context.fixed is None else of_first_set(context.fixed)[order]
    points, stack = xp.asarray(context.points.sum()), problem.task.objective.observations
    assert isinstance(stack, Data)
    priors = xp.asarray(stack.known.sum() - points) if problem.priors else None
    fields = {name: value for name, value in vars(sets).items() if name != "_fault"}
    fields |= {k: of_first_set(fields[k]) for k in (*_JOINT_FIELDS, "success")}
    fields |= {
        "params": by_name(sets.params),
        "stderr": by_name(sets.stderr),
        "active_bounds": None if sets.active_bounds is None else by_name(sets.active_bounds),
        "covariance": sets.covariance[..., order, :][..., order],
        "history": outcome.history,
        "_context": Context(of_first_set(context.likelihood), points, fixed, priors),
        "_labels": None,
        "_tied": tuple(i for i, place in enumerate(order) if place in sets._tied),
    }
    return problem.precision.to_jax_if_expected(GlobalResult(**fields, _shared=names))
