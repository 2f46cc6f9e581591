"""The result of a fit, and its report."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, Literal, Self, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxlm.codegen.internals import is_eager, outside_any_trace
from jaxlm.core.status import Status
from jaxlm.inputs.arrays import is_concrete
from jaxlm.inputs.fit import FitProblem
from jaxlm.models.model import numeric_defaults, parameters_after_x, parts_of
from jaxlm.models.parts import Shape
from jaxlm.numerics import Array, Flag, namespace
from jaxlm.problems.task import Outcome
from jaxlm.pytrees import PyTree, pytree, static
from jaxlm.results import faults, report
from jaxlm.results.fit_tables import (
    Components,
    component_tables,
    correlation_tables,
    derived_values,
    element_tables,
    parameter_note,
)
from jaxlm.results.goodness import Context, Likelihood, context_of
from jaxlm.results.indexing import Chosen, Index, chosen_fits, picked
from jaxlm.results.report import MAX_ROWS, Entry, Report, Table, entries_of, format_number
from jaxlm.results.result import AnyArray, Result
from jaxlm.uncertainty import residuals
from jaxlm.uncertainty.batch_source import RememberedBatch, RememberedSets
from jaxlm.uncertainty.bootstrap import Bootstrap, bootstrap
from jaxlm.uncertainty.derived import Estimate, Interval, derive
from jaxlm.uncertainty.likelihood import LogLikelihood
from jaxlm.uncertainty.profile import profile_intervals
from jaxlm.uncertainty.source import (
    RememberedFit,
    confidence_band,
    curve,
    points_of,
    prediction_band,
    with_copies,
)

Part = TypeVar("Part", bound="FitResult")
Level = ArrayLike | Sequence[float]

# More parameters than these are a state, not a list to read.
_MOST_PARAMETERS = 500
# Attributes beside the fields, which may hold the data and the model, and so are not pickled.
_MEMORY = ("_source", "_likelihood")
# x is far from zero if its distance from zero is this multiple of its range.
_FAR_FROM_ZERO = 10
# The failures that such an x can cause.
_FAILURES_OF_FAR_X = frozenset(
    {
        Status.NONFINITE_RESIDUAL,
        Status.NONFINITE_JACOBIAN,
        Status.FLAT,
        Status.STALLED,
        Status.MAX_ITERATIONS,
        Status.RUNAWAY,
    }
)


@pytree
class FitResult(Result):
    """The result of `fit`, with the fields that all results share.

    A fit made outside `jit` remembers its model, data and settings, for all that the fields do not
    tell. For `predict`, the bands, the profiles and the bootstrap, choose one fit of a batch with
    `res[index]`. Pickling and pytree operations keep only the fields.

    Attributes:
        params: An array, or a dict if the start was one.
        stderr: One-sigma errors, shaped like `params`. Zero for a parameter that is held,
            infinite for one that the data do not determine, and NaN if the fit failed.
        covariance: Over the parameters flattened in JAX's order, in which dict keys are sorted.
        dof: The number of data points and priors, less that of the parameters which they determine.
        x_shift: With `sigma_x`, how far each point's x was moved, shaped like `x`. Else None.

    >>> res = jaxlm.fit(lambda t, a, b: a + b * t, [0, 1, 2, 3], [1, 2, 4, 7], [1, 1])
    >>> print(res.names, res.reduced_chi_squared.round(6), res.predict().value.round(6))
    ('a', 'b') 0.5 [0.5 2.5 4.5 6.5]
    """

    params: PyTree
    stderr: PyTree
    covariance: AnyArray
    dof: AnyArray
    _context: Context | None = None
    _labels: tuple[str, ...] | None = static(default=None)
    x_shift: PyTree = None
    _tied: tuple[int, ...] = static(default=())
    _components: Components = static(default=())
    # The model's parameters in its own order, and those of them that p0 left at their defaults.
    _written: tuple[str, ...] = static(default=())
    _left_out: tuple[str, ...] = static(default=())

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each row of `covariance`."""
        return tuple(name for name, _ in self._entries(self.stderr))

    @property
    def correlation(self) -> AnyArray:
        """Like `covariance`. NaN for a parameter that is held or undetermined."""
        xp = namespace(self.covariance)
        errors = xp.sqrt(xp.diagonal(self.covariance, axis1=-2, axis2=-1))
        errors = xp.where((errors > 0) & (errors < np.inf), errors, np.nan)
        return xp.clip(self.covariance / errors[..., :, None] / errors[..., None, :], -1, 1)

    @property
    def reduced_chi_squared(self) -> AnyArray:
        """2·cost / dof: for counts, the reduced deviance. NaN with a loss, or if the fit failed."""
        dof = namespace(self.dof).maximum(self.dof, 1).astype(self.cost.dtype)
        return self._if_defined(2 * self.cost / dof, self.dof > 0)

    @property
    def aic(self) -> AnyArray:
        """Akaike's criterion, to compare models on the same data and noise. NaN with a loss."""
        return self._information_criterion(bayesian=False)

    @property
    def bic(self) -> AnyArray:
        """The Bayesian criterion, like `aic`."""
        return self._information_criterion(bayesian=True)

    @property
    def residual(self) -> AnyArray:
        """The model less the data, unweighted and shaped like `y`. NaN at a missing point."""
        return self._measured(residuals.residual, "residual")

    @property
    def r_squared(self) -> AnyArray:
        """1 − Σresidual² / Σ(y − ȳ)², over the points that are not missing."""
        return self._measured(residuals.r_squared, "r_squared")

    def _measured(self, measure: residuals.Measure, purpose: str) -> AnyArray:
        source = self._memory(purpose)
        if isinstance(source, RememberedBatch):
            assert self._context is not None
            points = self._context.points
            return residuals.measure_batch(measure, source, self.params, self.cost, points)
        with outside_any_trace():
            source.require_unchanged("y")
        return residuals.measure_fit(measure, source)

    def _information_criterion(self, bayesian: bool) -> AnyArray:
        """With N points and k fitted parameters, AIC = D + 2k and BIC = D + k ln N.

        D is −2 ln L, up to a constant that depends on the data alone:

            D = χ²             when sigma is taken at its word,
            D = N ln(χ² / N)   when the level of the noise is estimated too,
            D = the deviance   for counts.
        """
        assert self._context is not None
        context, xp = self._context, namespace(self.cost)
        rows = context.points if context.priors is None else context.points + context.priors
        points, fitted = rows.astype(self.cost.dtype), (rows - self.dof).astype(self.cost.dtype)
        # A parameter that ended on a bound took no degree of freedom, but it was fitted.
        for sides in jax.tree.leaves(self.active_bounds):
            own = tuple(range(points.ndim, sides.ndim))
            fitted = fitted + (abs(sides.real) + abs(sides.imag)).astype(points.dtype).sum(own)
        with np.errstate(all="ignore"):
            is_scaled = context.likelihood == int(Likelihood.SCALED)
            misfit = xp.where(is_scaled, points * xp.log(2 * self.cost / points), 2 * self.cost)
            return self._if_defined(misfit + fitted * (xp.log(points) if bayesian else 2))

    def _if_defined(self, measure: Array, condition: Flag | bool = True) -> AnyArray:
        """A robust cost is no likelihood, so it has no measure of goodness."""
        assert self._context is not None
        has_likelihood = self._context.likelihood != int(Likelihood.NONE)
        return namespace(measure).where(self.success & has_likelihood & condition, measure, np.nan)

    @property
    def derived(self) -> Estimate:
        """The `fwhm` and `area` of each ready peak in the model, with their errors, as dicts."""
        if not any(shape and shape._derived_names for _, _, shape in self._components):
            return Estimate({}, {})
        # For one fit, differences take less time than a compilation.
        is_lone = is_eager() and self.covariance.ndim == 2
        function = partial(derived_values, self._components, self._labels)
        return derive(function, self.params, self.covariance, by_differences=is_lone)

    def derive(self, function: Callable[[PyTree], PyTree]) -> Estimate:
        """`function(params)` and its standard error, also in a batch or under `jit`."""
        return derive(function, self.params, self.covariance)

    def predict(self, x: PyTree = None) -> Estimate:
        """The fitted model and its standard error, at `x` or else at the fit's own points."""
        return curve(self._recall("predict", "x"), x)

    def confidence_band(self, x: PyTree = None, level: Level = 0.95) -> Interval:
        """Where the true curve lies at each point, with probability `level`."""
        return confidence_band(self._recall("confidence_band", "x"), x, level)

    def prediction_band(
        self, x: PyTree = None, level: Level = 0.95, *, sigma: Any = None
    ) -> Interval:
        """Where a new datum falls. New points need `sigma` if the fit had one for each point."""
        return prediction_band(self._recall("prediction_band"), x, level, sigma)

    def profile_intervals(
        self, level: Level = 0.95, *, names: str | Sequence[str] | None = None
    ) -> Interval:
        """Profile-likelihood intervals, shaped like `params`, for one level or several.

        An end is the parameter's bound, or infinite, if the data do not limit it on that side. It
        is NaN if the solves beside it failed, if the parameter is tied, or if `names` is given
        and leaves it out.
        """
        source = self._recall("profile_intervals")
        return profile_intervals(source, level, _mask_of_names(names, self.names))

    def bootstrap(
        self,
        key: Any,
        samples: int = 2000,
        *,
        method: Literal["residuals", "wild", "parametric"] | None = None,
    ) -> Bootstrap:
        """Fit data sets that are simulated around the fitted curve.

        Args:
            key: A JAX random key, or an integer seed.
            samples: How many.
            method: The noise: `"residuals"` drawn with replacement, each residual with a random
                sign (`"wild"`), or drawn from the noise model (`"parametric"`). The default is
                the last for counts and for `absolute_sigma` without a loss, else the first.
        """
        return bootstrap(self._recall("bootstrap"), key, samples, method)

    def log_likelihood(self, params: PyTree) -> AnyArray:
        """The log-likelihood of the data, up to a constant, as a JAX function for samplers.

        `params` is shaped like the fit's, or a dict by name, which may leave out the fixed and the
        tied. Ties hold; bounds, constraints and `priors` are for the sampler to add. Unless the
        noise is absolute, its level is held at the fit's estimate.

        >>> res = jaxlm.fit(lambda t, a: a + 0 * t, [0, 1], [1, 3], sigma=1, absolute_sigma=True)
        >>> print(res.log_likelihood({"a": 2.0}), jax.grad(res.log_likelihood)({"a": 3.0})["a"])
        -1.0 -2.0
        """
        if "_likelihood" not in vars(self):
            with outside_any_trace():
                source = self._memory("log_likelihood")
                is_global = isinstance(source, RememberedSets)
                one = self[(0,) * len(self._batch_shape)] if is_global else self
                fit = one._recall("log_likelihood")
                vars(self)["_likelihood"] = LogLikelihood(fit, source.problem.alone(), self.params)
        return vars(self)["_likelihood"](params)

    def _memory(self, purpose: str) -> RememberedFit | RememberedBatch:
        """The model, the data and the settings, which the method named `purpose` needs."""
        if "_source" not in vars(self):
            raise ValueError(
                f"{purpose} needs the model and the data, which a result does not keep if it was "
                "pickled, copied or mapped over, or came from jit, vmap or grad. Call jaxlm.fit "
                "again on that data set, starting from its params."
            )
        source: RememberedFit | RememberedBatch = vars(self)["_source"]
        return source

    def _recall(self, purpose: str, needed: Literal["x", "y"] = "y") -> RememberedFit:
        """The memory of one eager fit, in which the model and what is `needed` are as fitted."""
        source = self._memory(purpose)
        if isinstance(source, RememberedBatch):
            raise ValueError(
                f"{purpose} needs a lone fit, but this result has data sets in the shape "
                f"{source.shape}. Choose one with res[index]."
            )
        if not (is_eager() and is_concrete(source.outcome, source.problem.task)):
            raise ValueError(f"{purpose} needs a lone fit outside jit, vmap and grad.")
        source.require_unchanged(needed)
        return source

    def _with_source(self, source: RememberedFit | RememberedBatch | None) -> Self:
        if isinstance(source, RememberedBatch) and not source.shape:
            assert self._context is not None
            source = source.fit(self._outcome(source.problem), int(self._context.points))
        # Not a field, so that a result has one structure, and carries no data into or out of `jit`.
        if source is not None:
            vars(self)["_source"] = source
        return self

    def _outcome(self, problem: FitProblem) -> Outcome:
        """The outcome of one fit as the solver gave it, with stand-ins for the tied parameters."""
        own, labels = jax.device_get(self), problem.layout.labels
        x, covariance = points_of(problem, own.params, None).stacked, own.covariance
        if labels is not None:
            parts = (".real", ".imag") if len(covariance) > len(labels) else ("",)
            order = [own.names.index(name + part) for name in labels for part in parts]
            covariance = covariance[np.ix_(order, order)]
        if problem.tied is not None:
            assert problem.task.box is not None
            stand_ins = np.atleast_2d(problem.task.box.lower)[0]
            x = x.at(np.where(problem.tied, stand_ins, x.coordinates))
            covariance = np.where(problem.tied[:, None] | problem.tied, 0, covariance)
        outcome = Outcome(x, own.status, own.iterations, own.cost, own.optimality, dof=own.dof)
        stderr = np.sqrt(covariance.diagonal())
        return with_copies(replace(outcome, stderr=stderr, covariance=covariance))

    def _picked(self, chosen: Chosen) -> Self:
        return self._lend_source(super()._picked(chosen), chosen)

    def _lend_source(self, part: "Part", chosen: Chosen) -> "Part":
        """Give the result of the chosen fits their share of the memory."""
        source = vars(self).get("_source")
        if not isinstance(source, RememberedBatch) or not is_concrete(part):
            return part
        with outside_any_trace():
            return part._with_source(source.part(chosen))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in _MEMORY}

    def _entries(self, tree: PyTree) -> list[Entry]:
        """The entries of `params`, or of a tree like it."""
        return list(entries_of(tree, np.ndim(self.dof), self._labels))

    def _columns(self) -> dict[str, AnyArray]:
        return dict(self._entries(self.params))

    def _facts(self) -> dict[str, AnyArray]:
        errors = {f"{name}_stderr": error for name, error in self._entries(self.stderr)}
        values, spreads = self.derived
        errors |= values | {f"{name}_stderr": spread for name, spread in spreads.items()}
        measures = ("dof", "reduced_chi_squared", "aic", "bic")
        return errors | super()._facts() | {name: getattr(self, name) for name in measures}

    def _has_values(self) -> bool:
        return super()._has_values() and self._context is not None

    def _report(self) -> Report:
        if np.ndim(self.dof):
            entries = list(map(Entry._make, self._columns_and_derived().items()))
            shown = [entries[i] for i in self._rows_to_show(entries)]
            omitted = len(entries) - len(shown)
            return [*self._batch_report("fit", shown, omitted), *self._defaults_held()]
        values = self._entries(report.in_tangent_shape(self.params, self.stderr))
        return [
            self.message,
            self._parameter_table(values, self._entries(self.stderr)),
            *element_tables(self.params),
            *self._defaults_held(),
            *component_tables(self._components, *self.derived),
            self._statistics_table(),
            *correlation_tables(self.correlation, values),
        ]

    def _columns_and_derived(self) -> dict[str, AnyArray]:
        columns = self._columns()
        with np.errstate(all="ignore"):
            return columns | derived_values(self._components, None, columns)

    def _defaults_held(self) -> list[str]:
        names = ", ".join(self._left_out)
        return [f"Not in p0, and so held at the model's defaults: {names}."] if names else []

    def _rows_to_show(self, entries: list[Entry]) -> list[int]:
        """The indices of the entries to show, in the model's order. Only arrays are cut short."""
        known = {name: place for place, name in enumerate(self._written)}
        groups: dict[str, list[int]] = {}
        for i, (name, _) in enumerate(entries):
            groups.setdefault(re.split(r"[.\[]", name)[0], []).append(i)

        def rank(name: str) -> tuple[int, list[str]]:
            """Names that the model does not list come last, with p2 before p10."""
            pieces = [piece.zfill(20 * piece.isdigit()) for piece in re.split(r"(\d+)", name)]
            return known.get(name, len(known)), pieces

        names = list(groups) if self._labels else sorted(groups, key=rank)
        return [i for name in names for i in groups[name][:MAX_ROWS]][:_MOST_PARAMETERS]

    def _parameter_table(self, values: list[Entry], errors: list[Entry]) -> Table:
        sides = fixed = np.zeros(len(values))
        if self.active_bounds is not None and self._context is not None:
            as_floats = jax.tree.map(lambda a: np.asarray(a) * 1.0, self.active_bounds)
            sides = np.array([side for _, side in entries_of(as_floats, 0)])
            fixed = np.asarray(self._context.fixed)
        rows = []
        for i, ((name, value), (_, error)) in enumerate(zip(values, errors, strict=True)):
            is_tied = i in self._tied
            side, held = sides[i], fixed[i] and not is_tied
            shown, spread = report.format_with_error(float(value), float(error))
            # A manifold element has an error for each tangent coordinate, and no value.
            is_tangent = np.isnan(value) and bool(self.success)
            note = "tied" if is_tied else parameter_note(bool(held), side, error, is_tangent)
            has_error = not (held or side or np.isnan(error))
            rows.append((name, "" if is_tangent else shown, spread if has_error else "", note))
        shown_rows = [rows[i] for i in self._rows_to_show(values)]
        header = "parameter", "value", "error", ""
        return Table(header, shown_rows, "<>><", len(rows) - len(shown_rows))

    def _statistics_table(self) -> Table:
        assert self._context is not None
        rows = [("data points", f"{int(self._context.points):,}")]
        if self._context.priors is not None:
            rows.append(("priors", f"{int(self._context.priors):,}"))
        if self.success:
            rows.append(("degrees of freedom", f"{int(self.dof):,}"))
        rows += [("iterations", str(self.iterations)), ("cost", format_number(self.cost))]
        rows += self._derivative_rows()
        is_counts = self._context.likelihood == int(Likelihood.POISSON)
        reduced = "reduced deviance" if is_counts else "reduced chi-squared"
        measures = [
            (reduced, self.reduced_chi_squared, ".4g"),
            ("AIC", self.aic, ".2f"),
            ("BIC", self.bic, ".2f"),
        ]
        rows += [(name, format(float(v), spec)) for name, v, spec in measures if np.isfinite(v)]
        return Table(None, rows, "<>")

    def __repr__(self) -> str:
        return self._repr("params", "stderr")


def fit_result(problem: FitProblem, outcome: Outcome) -> FitResult:
    outcome = problem.with_positive_widths(outcome)
    fault = faults.diagnosis(problem, outcome, "data point") + _advice_on_x(problem, outcome)
    labels, tied = problem.layout.labels, problem.tied
    given = labels or list(problem.layout.build(problem.layout.parts))
    parameters = parameters_after_x(problem.model)
    x_shift, outcome = x_shift_of(problem, outcome), problem.with_tied_values(outcome)
    result = FitResult(
        params=problem.layout.build(outcome.x.parts()),
        stderr=problem.layout.tangent_tree(outcome.stderr),
        covariance=outcome.covariance,
        dof=outcome.dof,
        x_shift=x_shift,
        _context=context_of(problem, outcome),
        _labels=None if labels is None else tuple(labels),
        _tied=() if tied is None else tuple(np.flatnonzero(tied).tolist()),
        _components=components_of(parts_of(problem.model)),
        _written=tuple(p.name for p in parameters),
        _left_out=tuple(k for k in numeric_defaults(problem.model, parameters) if k not in given),
        **problem.common_fields(outcome),
    )
    return problem.precision.to_jax_if_expected(result)._with_fault(fault)


def components_of(parts: Mapping[str, object]) -> Components:
    return tuple(
        (label, type(part).__name__, part if isinstance(part, Shape) else None)
        for label, part in parts.items()
    )


def x_shift_of(problem: FitProblem, outcome: Outcome) -> PyTree:
    shifts = problem.x_shift(outcome)
    return shifts and jax.tree.map(_only_arrays, problem.x_of(shifts))


def _advice_on_x(problem: FitProblem, outcome: Outcome) -> str:
    """A sentence for the message of a lone fit that may have failed since x is far from zero."""
    if problem.batch is not None or not is_concrete(outcome.status):
        return ""
    status = int(np.asarray(outcome.status))
    if status not in _FAILURES_OF_FAR_X or not is_concrete(problem.curve.data):
        return ""
    floats = (
        a for a in map(np.asarray, jax.tree.leaves(problem.curve.data)) if a.dtype.kind == "f"
    )
    if not any(0 < _FAR_FROM_ZERO * np.ptp(a) < abs(a).min() for a in floats):
        return ""
    return " x is far from zero, where a model may overflow or lose digits. Subtract an origin."


def _only_arrays(leaf: object) -> object:
    return leaf if isinstance(leaf, np.ndarray | jax.Array) else None


def lone_result(x: PyTree, problem: FitProblem, outcome: Outcome) -> FitResult:
    outcome = problem.with_positive_widths(outcome)
    return fit_result(problem, outcome)._with_source(RememberedFit.of(x, problem, outcome))


def batch_result(
    x: PyTree, problem: FitProblem, outcome: Outcome, y: object = None, sigma: object = None
) -> FitResult:
    """`x`, `y` and `sigma` are as the user gave them."""
    source = RememberedBatch.of(x, problem, y, sigma) if is_eager() else None
    return fit_result(problem, outcome)._with_source(source)


def one_set(whole: FitResult, shared: Sequence[str], index: Index) -> FitResult:
    """One set of a global fit: its own parameters and the `shared`, and the whole's statistics."""
    batch = whole._batch_shape
    chosen = chosen_fits(index, batch)
    if chosen[0].ndim:
        raise IndexError(
            f"A global fit gives one data set at a time. Use an integer for each axis of {batch}."
        )

    def of_set(tree: PyTree) -> PyTree:
        return tree and {k: a if k in shared else picked(a, batch, chosen) for k, a in tree.items()}

    own = {field.name: getattr(whole, field.name) for field in fields(FitResult)}
    own |= {name: of_set(own[name]) for name in ("params", "stderr", "active_bounds")}
    own |= {name: picked(own[name], batch, chosen) for name in ("covariance", "x_shift")}
    note = " This is one data set; the statistics are those of the whole fit."
    return whole._lend_source(FitResult(**own)._with_fault(note), chosen)


def _mask_of_names(chosen: str | Sequence[str] | None, names: Sequence[str]) -> np.ndarray:
    """Which of `names` are chosen: all by default. The name of an array stands for its entries."""
    if chosen is None:
        return np.ones(len(names), bool)
    flags = np.zeros(len(names), bool)
    for one in [chosen] if isinstance(chosen, str) else chosen:
        matches = [name == one or name.startswith((f"{one}[", f"{one}.")) for name in names]
        if not any(matches):
            raise ValueError(f"names has {one!r}, which is no parameter. Use {list(names)}.")
        flags |= matches
    return flags
