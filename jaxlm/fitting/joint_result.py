"""The result of a joint fit, and the view that it gives of each data set."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlm.codegen.internals import outside_any_trace
from jaxlm.core.status import Status
from jaxlm.fitting.derived_values import distinct_parts
from jaxlm.fitting.result import FitResult, components_of, fit_result, x_shift_of
from jaxlm.inputs.fit import FitProblem
from jaxlm.inputs.labels import labels_of
from jaxlm.models.model import parameters_after_x, parts_of
from jaxlm.numerics import HostArray, namespace
from jaxlm.problems.task import Outcome
from jaxlm.pytrees import PyTree, pytree, static
from jaxlm.results.faults import diagnosis
from jaxlm.results.fit_tables import Components
from jaxlm.results.indexing import Index
from jaxlm.results.result import AnyArray
from jaxlm.uncertainty import residuals
from jaxlm.uncertainty.likelihood import LogLikelihood
from jaxlm.uncertainty.source import RememberedFit


class SetOutline(NamedTuple):
    names: tuple[str, ...]  # the parameters of its model, and then any helpers
    components: Components


@pytree
class JointResult(FitResult):
    """A result whose `x_shift` and `residual` are lists, with an entry for each data set."""

    _sets: tuple[SetOutline, ...] = static(default=())

    def __getitem__(self, index: Index) -> FitResult:  # type: ignore[override]
        """One data set. After `vmap`, the index first chooses among the joint fits."""
        if np.ndim(self.status):
            return super().__getitem__(index)
        count = len(self._sets)
        if not isinstance(index, numbers.Integral):
            raise TypeError(f"The index is {index!r}. Use the place of one of the {count} sets.")
        if not -count <= int(index) < count:
            raise IndexError(f"The index is {index}, but the fit has {count} sets.")
        index = int(index) % count
        one = self._restricted(self._sets[index], self.x_shift and self.x_shift[index])
        one._with_fault(" This is one data set; the statistics are those of the whole fit.")
        if "_source" in vars(self):
            vars(one)["_likelihood"] = partial(self._likelihood_of_set, index)
            one._with_source(self._source_of("res[index]").of_set(index))
        return one

    def _restricted(self, outline: SetOutline, x_shift: PyTree) -> FitResult:
        """With the parameters of one set alone."""
        names, context, places = outline.names, self._context, self._places_of(outline.names)

        def own(tree: PyTree) -> PyTree:
            if isinstance(tree, dict):
                return {name: tree[name] for name in names}
            return None if tree is None else tree[places]

        assert context is not None
        return replace(
            FitResult(**_common_fields(self)),
            params=own(self.params),
            stderr=own(self.stderr),
            active_bounds=own(self.active_bounds),
            covariance=self.covariance[places][:, places],
            x_shift=x_shift,
            _context=replace(context, fixed=own(context.fixed)),
            _labels=self._labels and names,
            _tied=tuple(i for i, place in enumerate(places) if place in self._tied),
            _components=outline.components,
            _written=names,
            _left_out=(),
        )

    def _places_of(self, names: Sequence[str]) -> HostArray:
        """The rows of `covariance` that belong to these parameters."""
        if self._labels is not None:
            return np.array([self._labels.index(name) for name in names], int)
        leaves = jax.tree.leaves_with_path(self.stderr)
        sizes = [a.size * (2 if a.dtype.kind == "c" else 1) for _, a in leaves]
        return np.flatnonzero(np.repeat([path[0].key in names for path, _ in leaves], sizes))

    def _source_of(self, purpose: str) -> RememberedFit:
        source = self._memory(purpose)
        assert isinstance(source, RememberedFit)
        with outside_any_trace():
            source.require_unchanged("y")
        return source

    @property
    def residual(self) -> list[AnyArray]:
        """For each set, the model less the data."""
        sets = self._source_of("residual").sets()
        return [residuals.measure_fit(residuals.residual, one) for one in sets]

    @property
    def r_squared(self) -> AnyArray:
        """Of the points of all sets together."""
        source = self._source_of("r_squared")
        sides = self.residual, [one.problem.data.y for one in source.sets()]
        with source.problem.precision.scope():
            pooled = (namespace(side).concatenate([a.ravel() for a in side]) for side in sides)
            return source.problem.precision.deliver(residuals.r_squared(*pooled))

    def log_likelihood(self, params: PyTree) -> AnyArray:
        """The sum over the sets."""
        first, *rest = (self._likelihood_of(i)(params) for i in range(len(self._sets)))
        return sum(rest, first)

    def _likelihood_of(self, index: int) -> LogLikelihood:
        """Of one set's data, as a function of all parameters."""
        known: dict[int, LogLikelihood] = vars(self).setdefault("_likelihood", {})
        if index not in known:
            with outside_any_trace():
                one = self._source_of("log_likelihood").of_set(index)
                known[index] = LogLikelihood(one, one.problem, self.params)
        return known[index]

    def _likelihood_of_set(self, index: int, params: PyTree) -> AnyArray:
        """As a function of that set's parameters. Those of the others keep their fitted values."""
        likelihood, names = self._likelihood_of(index), self._sets[index].names
        if not (isinstance(params, Mapping) or labels_of(params)):
            if self._labels is None or np.shape(params) != (len(names),):
                raise ValueError(f"params must be like the set's own, which are {list(names)}.")
            params = dict(zip(names, params, strict=True))
        best = likelihood.best
        best = best if self._labels is None else dict(zip(self._labels, best, strict=True))
        return likelihood({k: v for k, v in best.items() if k not in names} | dict(params.items()))


def joint_result(x: Sequence[PyTree], problem: FitProblem, outcome: Outcome) -> FitResult:
    outcome = problem.with_positive_widths(outcome)
    sets = [problem.alone(i) for i in range(len(problem.members))]
    whole = fit_result(replace(problem, shifts=None), outcome)
    fitted = whole._labels or tuple(whole.params)
    taken = [[p.name for p in parameters_after_x(one.model) if p.name in fitted] for one in sets]
    helpers = [name for name in fitted if not any(name in names for names in taken)]
    shifts = problem.precision.to_jax_if_expected([x_shift_of(one, outcome) for one in sets])
    result = replace(
        JointResult(**_common_fields(whole)),
        x_shift=shifts if jax.tree.leaves(shifts) else None,
        _components=components_of(distinct_parts([one.model for one in sets])),
        _sets=tuple(
            SetOutline((*names, *helpers), components_of(parts_of(one.model)))
            for one, names in zip(sets, taken, strict=True)
        ),
    )
    fault = vars(whole)["_fault"]
    if fault and int(outcome.status) in (Status.NONFINITE_RESIDUAL, Status.NONFINITE_JACOBIAN):
        places = (diagnosis(one, outcome, f"sets[{i}], data point") for i, one in enumerate(sets))
        fault = next(filter(None, places), "")
    source = RememberedFit.of(dict(enumerate(x)), problem, outcome)
    return result._with_fault(fault)._with_source(source)


def _common_fields(result: FitResult) -> dict[str, Any]:
    return {field.name: getattr(result, field.name) for field in fields(FitResult)}
