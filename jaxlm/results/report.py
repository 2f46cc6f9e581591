"""The summary of a solve or a batch, as text and as HTML.

A report is a list of paragraphs and tables. It shows a tree of parameters as entries: named real
numbers, in the order of the covariance.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from decimal import Context, Decimal, localcontext
from html import escape
from typing import Any, NamedTuple, SupportsFloat

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.manifolds.elements import is_element
from jaxlm.numerics import Array
from jaxlm.pytrees import PyTree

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

    >>> format_with_error(3.14159, 0.0996), format_with_error(6.0221e23, 3.2e20)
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


def spread_table(title: str, entries: Iterable[Entry], omitted: int = 0) -> Table:
    rows = [(name, *_spread(values)) for name, values in entries]
    return Table((title, "min", "16%", "median", "84%", "max"), rows, "<>>>>>", omitted)


def _spread(values: Array) -> list[str]:
    levels = np.percentile(values, [0, 16, 50, 84, 100], method="nearest")
    # Enough digits to tell the middle ones apart.
    tries = ([format_number(level, digits) for level in levels] for digits in range(4, 18))
    return next(texts for texts in tries if len(set(texts[1:4])) == len(set(map(str, levels[1:4]))))
