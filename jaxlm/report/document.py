"""A report as paragraphs and tables, and its two renderings."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

# A report stays on one screen, however many parameters there are.
MOST_ROWS = 30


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
