"""The report of one fit."""

from typing import Any

import jax
import numpy as np

from jaxlm.fitting.goodness import Likelihood
from jaxlm.manifolds.elements import is_element
from jaxlm.report.document import MOST_ROWS, Report, Table
from jaxlm.report.entries import Entry, entries_of
from jaxlm.report.rounding import number, with_error

# From here on, holding one parameter of a pair would shrink the other's error by 40% or more.
_STRONG_CORRELATION = 0.8
_MOST_CORRELATIONS = 10


def fit_report(result: Any) -> Report:
    values, errors = result._entries()
    parts = [result.message, _parameters(result, values, errors), *_elements(result.params)]
    return [*parts, _statistics(result), *_correlations(result.correlation, values)]


def _parameters(result: Any, values: list[Entry], errors: list[Entry]) -> Table:
    sides = fixed = np.zeros(len(values))
    if result.active_bounds is not None:
        as_floats = jax.tree.map(lambda a: np.asarray(a) * 1.0, result.active_bounds)
        sides = np.array([side for _, side in entries_of(as_floats, 0)])
        fixed = np.asarray(result._context.fixed)
    rows = []
    for (name, value), (_, error), side, held in zip(values, errors, sides, fixed, strict=True):
        shown, spread = with_error(float(value), float(error))
        # A manifold element has an error for each tangent coordinate, and no value.
        is_tangent = np.isnan(value) and bool(result.success)
        note = _note(bool(held), side, error, is_tangent)
        rows.append(
            (
                name,
                "" if is_tangent else shown,
                "" if held or side or np.isnan(error) else spread,
                note,
            )
        )
    omitted = max(len(rows) - MOST_ROWS, 0)
    return Table(("parameter", "value", "error", ""), rows[:MOST_ROWS], "<>><", omitted)


def _note(fixed: bool, side: float, error: float, is_tangent: bool) -> str:
    if fixed:
        return "fixed"
    if side:
        return "at upper bound" if side > 0 else "at lower bound"
    if np.isinf(error):
        return "undetermined"
    return "in the tangent space" if is_tangent else ""


def _elements(params: Any) -> list[Table]:
    leaves = jax.tree.leaves_with_path(params, is_leaf=is_element)
    rows = [
        (
            jax.tree_util.keystr(path, simple=True, separator="."),
            " ".join(number(value) for _, value in list(entries_of(leaf, 0))[:MOST_ROWS]),
        )
        for path, leaf in leaves
        if is_element(leaf)
    ]
    omitted = max(len(rows) - MOST_ROWS, 0)
    return [Table(("element", "values"), rows[:MOST_ROWS], "<<", omitted)] if rows else []


def _statistics(result: Any) -> Table:
    rows = [("data points", f"{int(result._context.points):,}")]
    if result.success:
        rows.append(("degrees of freedom", f"{int(result.dof):,}"))
    rows += [("iterations", str(result.iterations)), ("cost", number(result.cost))]
    is_counts = result._context.likelihood == int(Likelihood.POISSON)
    reduced = "reduced deviance" if is_counts else "reduced chi-squared"
    measures = [
        (reduced, result.reduced_chi_squared, ".4g"),
        ("AIC", result.aic, ".2f"),
        ("BIC", result.bic, ".2f"),
    ]
    rows += [(name, format(float(v), spec)) for name, v, spec in measures if np.isfinite(v)]
    return Table(None, rows, "<>")


def _correlations(correlation: Any, entries: list[Entry]) -> list[Table]:
    upper = np.triu(np.nan_to_num(np.asarray(correlation)), 1)
    pairs = np.argwhere(np.abs(upper) >= _STRONG_CORRELATION)
    strongest = pairs[np.argsort(-np.abs(upper[tuple(pairs.T)]))][:_MOST_CORRELATIONS]
    rows = [(f"{entries[i].name}, {entries[j].name}", f"{upper[i, j]:+.3f}") for i, j in strongest]
    return [Table(("strong correlations", ""), rows, "<>", len(pairs) - len(rows))] if rows else []
