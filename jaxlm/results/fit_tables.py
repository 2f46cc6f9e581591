"""The parts of a fit's report that need only its numbers: notes, correlations and components."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxlm.manifolds.elements import is_element
from jaxlm.models.parts import Shape
from jaxlm.numerics import Array
from jaxlm.pytrees import PyTree
from jaxlm.results.report import (
    MAX_ROWS,
    Entry,
    Table,
    entries_of,
    format_number,
    format_with_error,
)

# For each part of a model: its label, its class's name, and the part if it is ready-made. The
# user's own function is left out, since it may not pickle.
Components = tuple[tuple[str, str, Shape | None], ...]

# From here on, holding one parameter of a pair would shrink the other's error by 40% or more.
_STRONG_CORRELATION = 0.8
_MOST_CORRELATIONS = 10  # the strongest; their number grows with the square of the parameters


def parameter_note(fixed: bool, side: float, error: float, is_tangent: bool) -> str:
    if fixed:
        return "fixed"
    if side:
        return "at upper bound" if side > 0 else "at lower bound"
    if np.isinf(error):
        return "undetermined"
    return "in the tangent space" if is_tangent else ""


def element_tables(params: PyTree) -> list[Table]:
    leaves = jax.tree.leaves_with_path(params, is_leaf=is_element)
    rows = [
        (
            jax.tree_util.keystr(path, simple=True, separator="."),
            " ".join(format_number(value) for _, value in list(entries_of(leaf, 0))[:MAX_ROWS]),
        )
        for path, leaf in leaves
        if is_element(leaf)
    ]
    omitted = max(len(rows) - MAX_ROWS, 0)
    return [Table(("element", "values"), rows[:MAX_ROWS], "<<", omitted)] if rows else []


def correlation_tables(correlation: Array, entries: list[Entry]) -> list[Table]:
    upper = np.triu(np.nan_to_num(np.asarray(correlation)), 1)
    pairs = np.argwhere(np.abs(upper) >= _STRONG_CORRELATION)
    strongest = pairs[np.argsort(-np.abs(upper[tuple(pairs.T)]))][:_MOST_CORRELATIONS]
    rows = [(f"{entries[i].name}, {entries[j].name}", f"{upper[i, j]:+.3f}") for i, j in strongest]
    return [Table(("strong correlations", ""), rows, "<>", len(pairs) - len(rows))] if rows else []


def derived_values(
    parts: Components, labels: Sequence[str] | None, params: PyTree
) -> dict[str, Array]:
    named = params if labels is None else dict(zip(labels, params, strict=True))
    return {
        shape._prefixed(name): value
        for _, _, shape in parts
        if shape is not None
        for name, value in shape._derived(shape._unprefixed(named)).items()
    }


def component_tables(
    parts: Components, values: Mapping[str, float], errors: Mapping[str, float]
) -> list[Table]:
    rows = []
    for label, kind, shape in parts:
        names = [] if shape is None else list(map(shape._prefixed, shape._derived_names))
        cells = [(k, *format_with_error(float(values[k]), float(errors[k]))) for k in names]
        first, *rest = cells or [("", "", "")]
        rows += [(label, kind, *first), *(("", "", *row) for row in rest)]
    header = ("component", "model", *(("derived", "value", "error") if values else ("", "", "")))
    return [Table(header, rows, "<<<>>")] if values or len(parts) > 1 else []
