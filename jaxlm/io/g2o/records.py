"""What each record holds, and its numbers as poses and points."""

import os
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from jaxlm.extras import warn
from jaxlm.graph.poses import (
    BEARING,
    BEARING_RANGE,
    BETWEEN,
    POINTS,
    POSES,
    POSITION,
    PRIOR,
    SIGHTING,
    Form,
)
from jaxlm.io.text import PathLike, Record, error_at, records, shorten

OFFSETS, FIX = "offsets", "FIX"
# TORO's files call two poses the same with this. No tool that we know of says with what weight.
_EQUIVALENCE = "EQUIV"

Order = Literal["rows", "toro", "rotation_first"]
Noise = Literal["information", "covariance", "sqrt_information"]


class Layout(NamedTuple):
    """A record has ids, then `fields` numbers, then a triangle of a matrix of so many `rows`.

    Attributes:
        dim: That of the space.
        role: The kind of vertex, or the form of factor.
        has_offset: Whether a last id names a sensor's offset.
        order: The usual order of the matrix, if tools differ in it or in its meaning.
        noise: Its usual meaning.
    """

    dim: int
    role: str | Form
    fields: int
    rows: int = 0
    has_offset: bool = False
    order: Order | None = None
    noise: Noise | Literal["deviations"] = "information"

    @property
    def ids(self) -> int:
        return len(self.role.joins) + self.has_offset if isinstance(self.role, Form) else 1

    @property
    def entries(self) -> int:
        return self.rows if self.noise == "deviations" else self.rows * (self.rows + 1) // 2


# Of the records for one role in one space, the first is the one that is written.
LAYOUTS = {
    "VERTEX_SE2": Layout(2, POSES, 3),
    "VERTEX_XY": Layout(2, POINTS, 2),
    "EDGE_SE2": Layout(2, BETWEEN, 3, 3),
    "EDGE_PRIOR_SE2": Layout(2, PRIOR, 3, 3),
    "EDGE_PRIOR_SE2_XY": Layout(2, POSITION, 2, 2),
    "EDGE_SE2_XY": Layout(2, SIGHTING, 2, 2),
    "EDGE_BEARING_SE2_XY": Layout(2, BEARING, 1, 1),
    "VERTEX_SE3:QUAT": Layout(3, POSES, 7),
    "VERTEX_TRACKXYZ": Layout(3, POINTS, 3),
    "PARAMS_SE3OFFSET": Layout(3, OFFSETS, 7),
    "EDGE_SE3:QUAT": Layout(3, BETWEEN, 7, 6),
    "EDGE_SE3_PRIOR": Layout(3, PRIOR, 7, 6, has_offset=True),
    "EDGE_SE3_XYZ_PRIOR": Layout(3, POSITION, 3, 3, has_offset=True),
    "EDGE_SE3_TRACKXYZ": Layout(3, SIGHTING, 3, 3, has_offset=True),
    "VERTEX2": Layout(2, POSES, 3),
    "VERTEX": Layout(2, POSES, 3),
    "EDGE2": Layout(2, BETWEEN, 3, 3, order="toro"),
    "EDGE": Layout(2, BETWEEN, 3, 3, order="toro"),
    "ODOMETRY": Layout(2, BETWEEN, 3, 3, order="rows", noise="covariance"),
    "LANDMARK": Layout(2, SIGHTING, 2, 2, order="rows", noise="covariance"),
    "BR": Layout(2, BEARING_RANGE, 2, 2, noise="deviations"),
    "VERTEX3": Layout(3, POSES, 6),
    "EDGE3": Layout(3, BETWEEN, 6, 6, order="rotation_first"),
}
_MAY_LACK_MATRIX = "EDGE3"
# The work that other records may take before any vertex or edge, and after each. A skipped line
# takes one unit, and each word of another two. So a small archive cannot keep a reader busy.
_SPARE_WORK, _WORK_A_RECORD = 1 << 20, 64
# The values of so many records of a tag are checked before the rest is read.
_FIRST_CHECK = 1 << 12


@dataclass
class Table:
    """The records of one tag."""

    path: PathLike
    tag: str
    lines: list[int] = field(default_factory=list)
    ids: list[list[int]] = field(default_factory=list)
    numbers: list[list[float]] = field(default_factory=list)

    @property
    def layout(self) -> Layout:
        return LAYOUTS[self.tag]

    def add(self, record: Record, ids: int, numbers: int) -> None:
        if len(record.words) != 1 + ids + numbers:
            raise record.error(
                f"{self.tag} has {ids + numbers} fields, but this line has {len(record.words) - 1}."
            )
        self.lines.append(record.line)
        self.ids.append([record.integer(1 + i, "an id") for i in range(ids)])
        self.numbers.append(record.numbers(1 + ids))

    def refuse_first(self, wrong: np.ndarray | np.bool_, fault: str) -> None:
        if wrong.any():
            raise error_at(self.path, self.lines[np.argmax(wrong)], fault)

    def values(self) -> np.ndarray:
        """The fields before the matrix, with any pose as jaxlie's parameters."""
        dim, role, fields, *_ = self.layout
        rows = np.array([row[:fields] for row in self.numbers])
        if role not in (POSES, OFFSETS, BETWEEN, PRIOR):
            return rows
        if dim == 2:
            return np.column_stack([np.cos(rows[:, 2]), np.sin(rows[:, 2]), rows[:, :2]])
        if fields == 6:
            from scipy.spatial.transform import Rotation

            rows = np.hstack([rows[:, :3], Rotation.from_euler("xyz", rows[:, 3:]).as_quat()])
        lengths = np.hypot.reduce(rows[:, 3:], axis=1, keepdims=True)
        self.refuse_first(lengths == 0, "the quaternion is zero, which is no rotation.")
        return np.hstack([np.roll(rows[:, 3:], 1, 1) / lengths, rows[:, :3]])

    def triangles(self) -> np.ndarray:
        return np.array([row[self.layout.fields :] for row in self.numbers])


def fields_of(role: str | Form, values: np.ndarray) -> np.ndarray:
    """The inverse of `Table.values`, for the records that are written."""
    if role not in (POSES, OFFSETS, BETWEEN, PRIOR):
        return values
    if values.shape[1] == 4:
        return np.column_stack([values[:, 2:], np.arctan2(values[:, 1], values[:, 0])])
    return np.hstack([values[:, 4:], np.roll(values[:, :4], -1, 1)])


def parse(path: PathLike, max_bytes: float, skip: Collection[str]) -> tuple[list[Table], Table]:
    """A table for each tag, all of one space, and one of the FIX lines."""
    tables: dict[str, Table] = {}
    fixes, equivalences, dim = Table(path, FIX), 0, None
    first_lines: dict[tuple[object, int], int] = {}
    spare = _SPARE_WORK
    for record in records(path, max_bytes):
        tag = record.words[0]
        is_content = tag in LAYOUTS and tag not in skip
        spare += _WORK_A_RECORD if is_content else -1 if tag in skip else -2 * len(record.words)
        if spare < 0:
            raise record.error("the file holds few vertices and edges beside its other records.")
        if tag in skip:
            continue
        if tag == FIX:
            fixes.add(record, max(len(record.words) - 1, 1), 0)
        elif tag == _EQUIVALENCE:
            Table(path, tag).add(record, 2, 0)
            equivalences += 1
        elif layout := LAYOUTS.get(tag):
            if layout.dim != (dim := dim or layout.dim):
                raise record.error(f"{tag} follows records of SE{dim}. Split the file.")
            table = tables.get(tag) or tables.setdefault(tag, Table(path, tag))
            numbers = layout.fields + layout.entries
            if tag == _MAY_LACK_MATRIX:
                first = len(table.numbers[0]) if table.numbers else len(record.words) - 3
                numbers = first if first == layout.fields else numbers
            table.add(record, layout.ids, numbers)
            if layout.role in (POSES, POINTS, OFFSETS):
                (i,), kind = table.ids[-1], "offset" if layout.role == OFFSETS else "vertex"
                if (line := first_lines.setdefault((layout.role, i), record.line)) != record.line:
                    raise record.error(f"{kind} {i} was already given on line {line}.")
            if len(table.lines) == _FIRST_CHECK:
                table.values()
        elif tag.isdigit() and not tables:
            raise record.error("a record begins with a word. For a bundle file, use read_bal.")
        else:
            raise record.error(
                f"the record {shorten(tag)} is unknown. To leave such lines out, pass "
                f"skip=[{shorten(tag)}]. Known are {', '.join([*LAYOUTS, FIX])}."
            )
    if not tables:
        raise error_at(path, 1, "the file holds no vertex and no edge.")
    if equivalences:
        warn(
            f"{os.fspath(path)} has {equivalences} {_EQUIVALENCE} lines, which are left out, as "
            f"GTSAM leaves them. Pass skip=[{_EQUIVALENCE!r}] to say that you mean it."
        )
    return list(tables.values()), fixes
