"""The summary of a solve or a batch, as text, as HTML and as a DataFrame.

A report is a list of paragraphs and tables. It shows a tree of parameters as entries: named real
numbers, in the order of the covariance.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Context, Decimal, localcontext
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple, SupportsFloat, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.core.status import Status
from jaxlm.extras import require
from jaxlm.inputs.arrays import is_concrete
from jaxlm.manifolds.elements import is_element
from jaxlm.numerics import Array
from jaxlm.pytrees import PyTree

if TYPE_CHECKING:
    from pandas import DataFrame

# A report lists at most this many entries of one array.
MAX_ROWS = 30
# Powers of ten within which a number reads better without an exponent.
_PLAIN_EXPONENTS = range(-4, 7)
# The decimal digits that a float64 holds.
_MAX_DIGITS = 15


class Entry(NamedTuple):
    name: str
    value: Any  # a scalar, or an array with the batch axes


def _named_arrays(tree: PyTree) -> list[tuple[str, Array]]:
    """The arrays of floating-point numbers in a tree, each with its path."""
    return [
        (_name(path), leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
        if hasattr(leaf, "shape") and jax.dtypes.issubdtype(leaf.dtype, jnp.inexact)
    ]


def _name(path: Sequence[object]) -> str:
    numbered = (jax.tree_util.SequenceKey, jax.tree_util.FlattenedIndexKey)
    is_index = [isinstance(key, numbered) for key in path]
    steps = [jax.tree_util.keystr((key,), simple=True) for key in path]
    name = "".join(f"[{s}]" if index else f".{s}" for s, index in zip(steps, is_index, strict=True))
    return name[1:] if name.startswith(".") else f"x{name}"


def count_entries(tree: PyTree, batch_ndim: int) -> int:
    arrays = (array for _, array in _named_arrays(tree))
    return sum(math.prod(a.shape[batch_ndim:]) * (1 + jnp.iscomplexobj(a)) for a in arrays)


def entries_of(
    tree: PyTree, batch_ndim: int, labels: Sequence[str] | None = None
) -> Iterator[Entry]:
    """If the tree is a single vector, `labels` may name its entries."""
    for path, leaf in _named_arrays(tree):
        array = np.asarray(leaf)
        for index in np.ndindex(array.shape[batch_ndim:]):
            name = labels[index[0]] if labels and index else f"{path}{list(index) or ''}"
            value = array[(..., *index)]
            if np.iscomplexobj(value):
                yield from (Entry(f"{name}.real", value.real), Entry(f"{name}.imag", value.imag))
            else:
                yield Entry(name, value)


def in_tangent_shape(parameters: PyTree, tangent: PyTree) -> PyTree:
    """The parameters, with NaN in the shape of its tangent for each manifold element."""

    def pick(shaped: Array | None, value: object) -> object:
        if shaped is None:
            return None
        return np.full(shaped.shape, np.nan) if is_element(value) else value

    return jax.tree.map(pick, tangent, parameters, is_leaf=lambda node: node is None)


def mask_of_names(chosen: str | Sequence[str] | None, names: Sequence[str]) -> np.ndarray:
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


class Table(NamedTuple):
    """`align` has < or > for each column. `omitted` counts the rows that were left out."""

    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]
    align: str
    omitted: int = 0


Report = Sequence[str | Table]


def as_text(report: Report) -> str:
    return "\n\n".join(part if isinstance(part, str) else _text_table(part) for part in report)


def _text_table(table: Table) -> str:
    rows = [*([table.header] if table.header else []), *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{side}{width}" for side, width in zip(table.align, widths, strict=True)]
    lines = ["  ".join(map(format, row, formats)).rstrip() for row in rows]
    return "\n".join(lines + _remainder(table))


def _remainder(table: Table) -> list[str]:
    return [f"and {table.omitted:,} more"] if table.omitted else []


def as_html(report: Report) -> str:
    parts = [_paragraph(part) if isinstance(part, str) else _html_table(part) for part in report]
    return "<div>" + "\n".join(parts) + "</div>"


def _paragraph(text: str) -> str:
    return "<p>" + escape(text).replace("\n", "<br>") + "</p>"


def _html_table(table: Table) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        sides = ("left" if side == "<" else "right" for side in table.align)
        styled = (
            f'<{tag} style="text-align: {side}">{escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(styled)}</tr>"

    head = f"<thead>{row('th', table.header)}</thead>" if table.header else ""
    body = "".join(row("td", cells) for cells in table.rows)
    remainder = "".join(map(_paragraph, _remainder(table)))
    return f"<table>{head}<tbody>{body}</tbody></table>{remainder}"


def format_number(value: SupportsFloat, digits: int = 6) -> str:
    return format(float(value), f".{digits}g")


def format_with_error(value: float, error: float) -> tuple[str, str]:
    """The error to two digits, and the value to the same place.

    >>> with_error(3.14159, 0.0996), with_error(6.0221e23, 3.2e20)
    (('3.14', '0.10'), ('6.0221e+23', '0.0032e+23'))
    """
    if not (math.isfinite(value) and 0 < error < math.inf):
        return format_number(value), format_number(error, 2)
    # The user's decimal context must not matter.
    with localcontext(Context()):
        exact, spread = Decimal(float(value)), Decimal(f"{error:.1e}")
        leading = max(abs(exact), spread).adjusted()
        if leading - spread.adjusted() >= _MAX_DIGITS - 1:
            return format_number(value, _MAX_DIGITS), f"{error:.1e}"
        power, suffix = (0, "") if leading in _PLAIN_EXPONENTS else (leading, f"e{leading:+03d}")
        rounded, spread = exact.quantize(spread).scaleb(-power), spread.scaleb(-power)
        return f"{rounded:zf}{suffix}", f"{spread:f}{suffix}"


def is_data(value: object) -> TypeGuard[Array]:
    """Whether this is an array whose values can be read here."""
    if isinstance(value, jax.Array):
        return is_concrete(value) and not value.is_deleted() and value.is_fully_addressable
    return isinstance(value, np.ndarray | np.generic)


def is_status(value: object) -> TypeGuard[Array]:
    """Whether these are status codes. JAX may put a tracer, tangent, shape or axis in a leaf."""
    if not (is_data(value) and value.dtype.kind == "i"):
        return False
    codes = np.asarray(value)
    return bool(((codes >= 0) & (codes < len(Status))).all())


def counts(status: Array) -> list[tuple[Status, int]]:
    found = np.bincount(np.asarray(status).ravel())
    return [(Status(code), int(count)) for code, count in enumerate(found) if count]


def describe(status: Array) -> str:
    if np.ndim(status) == 0:
        return Status(int(status)).message
    return "\n".join(f"{count} of {status.size}: {code.message}" for code, count in counts(status))


def _status_table(status: Array) -> Table:
    rows = [(code.name, f"{count:,}", code.message) for code, count in counts(status)]
    return Table(("status", "count", "meaning"), rows, "<><")


def derivative_rows(result: Any) -> list[tuple[str, str]]:
    return [] if result.derivatives == "exact" else [("derivatives", result.derivatives)]


def batch_report(result: Any, noun: str, entries: Iterable[Entry], size: int) -> Report:
    """Counts by status, and the spread of `entries` over the successes. `size` counts them all."""
    status, success = np.asarray(result.status), np.asarray(result.success, bool)
    if status.size == 0:
        return [f"An empty batch of shape {status.shape}."]
    shape = f" in shape {status.shape}" if status.ndim > 1 else ""
    plural = "" if status.size == 1 else "s"
    title = f"{status.size:,} {noun}{plural}{shape}, of which {success.sum():,} succeeded."
    if not success.any():
        return [title, _status_table(status)]
    shown = list(entries)
    totals = [Entry("cost", result.cost), Entry("iterations", result.iterations)]
    kept = [Entry(name, np.asarray(value)[success]) for name, value in shown + totals]
    return [title, _status_table(status), spread_table("successes", kept, size - len(shown))]


def spread_table(title: str, entries: Iterable[Entry], omitted: int = 0) -> Table:
    rows = [(name, *_spread(values)) for name, values in entries]
    return Table((title, "min", "16%", "median", "84%", "max"), rows, "<>>>>>", omitted)


def _spread(values: Array) -> list[str]:
    levels = np.percentile(values, [0, 16, 50, 84, 100], method="nearest")
    # Enough digits to tell the middle ones apart.
    tries = ([format_number(level, digits) for level in levels] for digits in range(4, 18))
    return next(texts for texts in tries if len(set(texts[1:4])) == len(set(map(str, levels[1:4]))))


def frame_of(parameters: Mapping[str, Array], facts: Mapping[str, Array]) -> "DataFrame":
    """One row for each solve. A fact whose name a parameter has taken gets an underscore."""
    pandas = require("pandas", "pandas")
    status = np.asarray(facts["status"])
    flat = {name: np.ravel(np.asarray(values)) for name, values in facts.items()}
    flat["status"] = pandas.Categorical.from_codes(status.ravel(), [code.name for code in Status])
    columns = {name: np.ravel(values) for name, values in parameters.items()}
    for name, values in flat.items():
        while name in columns:
            name += "_"
        columns[name] = values
    axes = [range(length) for length in status.shape]
    index = pandas.MultiIndex.from_product(axes) if len(axes) > 1 else None
    return pandas.DataFrame(columns, index)
