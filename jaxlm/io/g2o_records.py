"""The records of g2o, TORO and iSAM: what each holds, and its numbers in jaxlm's conventions.

A pose becomes jaxlie's parameters. A matrix becomes an information matrix, by rows and with the
translation first, whatever its order and its meaning in the file.
"""

import math
import os
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

import numpy as np

from jaxlm.extras import warn
from jaxlm.graph.groups import not_semidefinite
from jaxlm.graph.pose_graph import POINTS, POSES, Form
from jaxlm.io.text import PathLike, Record, error_at, records, shorten
from jaxlm.numerics import EPSILON, ignore_fp_errors

# The role of a record that gives a sensor's offset.
OFFSETS = "offsets"
FIX = "FIX"
# TORO's record that two poses are the same. No tool that we know of says with what weight.
_EQUIVALENCE = "EQUIV"

Order = Literal["rows", "toro", "rotation_first"]
Noise = Literal["information", "covariance", "sqrt_information"]
Indefinite = Literal["raise", "clip"]
RotationWeight = Literal["gtsam", "g2o"]

# TORO writes xx, xy, yy, tt, xt, yt. These are their places in the triangle by rows.
_FROM_TORO = [0, 1, 4, 2, 5, 3]
# The orders that are in use for a matrix, by its number of rows.
_ORDERS: dict[int, tuple[Order, ...]] = {3: ("rows", "toro"), 6: ("rows", "rotation_first")}
# In the order in which a warning suggests them.
_MEANINGS = ("information", "sqrt_information", "covariance")
# The variance of an angle about which nothing is known.
_LARGEST_VARIANCE = math.pi**2 / 3


class Layout(NamedTuple):
    """A record has ids, then `fields` numbers, then the triangle of a matrix with `rows` rows.

    Attributes:
        dim: 2 in the plane, and 3 in space.
        role: The role of the vertex, or the form of the factor.
        has_offset: Whether a last id names a sensor's offset.
        order: The usual order of the matrix, if tools differ in it or in its meaning.
        noise: The usual meaning of the matrix.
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
    "EDGE_SE2": Layout(2, Form.BETWEEN, 3, 3),
    "EDGE_PRIOR_SE2": Layout(2, Form.PRIOR, 3, 3),
    "EDGE_PRIOR_SE2_XY": Layout(2, Form.POSITION, 2, 2),
    "EDGE_SE2_XY": Layout(2, Form.SIGHTING, 2, 2),
    "EDGE_BEARING_SE2_XY": Layout(2, Form.BEARING, 1, 1),
    "VERTEX_SE3:QUAT": Layout(3, POSES, 7),
    "VERTEX_TRACKXYZ": Layout(3, POINTS, 3),
    "PARAMS_SE3OFFSET": Layout(3, OFFSETS, 7),
    "EDGE_SE3:QUAT": Layout(3, Form.BETWEEN, 7, 6),
    "EDGE_SE3_PRIOR": Layout(3, Form.PRIOR, 7, 6, has_offset=True),
    "EDGE_SE3_XYZ_PRIOR": Layout(3, Form.POSITION, 3, 3, has_offset=True),
    "EDGE_SE3_TRACKXYZ": Layout(3, Form.SIGHTING, 3, 3, has_offset=True),
    "VERTEX2": Layout(2, POSES, 3),
    "VERTEX": Layout(2, POSES, 3),
    "EDGE2": Layout(2, Form.BETWEEN, 3, 3, order="toro"),
    "EDGE": Layout(2, Form.BETWEEN, 3, 3, order="toro"),
    "ODOMETRY": Layout(2, Form.BETWEEN, 3, 3, order="rows", noise="covariance"),
    "LANDMARK": Layout(2, Form.SIGHTING, 2, 2, order="rows", noise="covariance"),
    "BR": Layout(2, Form.BEARING_RANGE, 2, 2, noise="deviations"),
    "VERTEX3": Layout(3, POSES, 6),
    "EDGE3": Layout(3, Form.BETWEEN, 6, 6, order="rotation_first"),
}
_HOLD_A_POSE = POSES, OFFSETS, Form.BETWEEN, Form.PRIOR
_MAY_LACK_MATRIX = "EDGE3"
# A budget keeps a small archive of records other than vertices and edges from keeping the reader
# busy. A skipped line takes one unit of it, and each word of another line two.
_INITIAL_BUDGET = 1 << 20
# Each vertex or edge adds this, so that a large file may have such records in proportion.
_BUDGET_PER_RECORD = 64
# A tag's values are checked once it has this many records, so that a bad file fails early.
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
        """Raise an error at the first record that is `wrong`, if any is."""
        if wrong.any():
            raise error_at(self.path, self.lines[np.argmax(wrong)], fault)

    def values(self) -> np.ndarray:
        """The fields before the matrix, with any pose as jaxlie's parameters."""
        dim, role, fields, *_ = self.layout
        rows = np.array([row[:fields] for row in self.numbers])
        if role not in _HOLD_A_POSE:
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
    if role not in _HOLD_A_POSE:
        return values
    if values.shape[1] == 4:
        return np.column_stack([values[:, 2:], np.arctan2(values[:, 1], values[:, 0])])
    return np.hstack([values[:, 4:], np.roll(values[:, :4], -1, 1)])


def parse(path: PathLike, max_bytes: float, skip: Collection[str]) -> tuple[list[Table], Table]:
    """A table for each tag, all of one space, and one of the FIX lines."""
    tables: dict[str, Table] = {}
    fix_lines, equivalences, dim = Table(path, FIX), 0, None
    first_lines: dict[tuple[object, int], int] = {}
    budget = _INITIAL_BUDGET
    for record in records(path, max_bytes):
        tag = record.words[0]
        is_content = tag in LAYOUTS and tag not in skip
        budget += (
            _BUDGET_PER_RECORD if is_content else -1 if tag in skip else -2 * len(record.words)
        )
        if budget < 0:
            raise record.error("the file holds few vertices and edges beside its other records.")
        if tag in skip:
            continue
        if tag == FIX:
            fix_lines.add(record, max(len(record.words) - 1, 1), 0)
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
        elif (meant := re.split("[,;]", tag)[0].strip("\"'").upper()) in (*LAYOUTS, FIX):
            # The advice to skip it would lose a vertex or an edge.
            raise record.error(f"write {shorten(tag)} as {meant}, with spaces between the fields.")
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
    return list(tables.values()), fix_lines


class Conventions(NamedTuple):
    """The options of `read_g2o`."""

    order: Order | None
    noise: Noise | None
    indefinite: Indefinite
    rotation_weight: RotationWeight

    def check(self) -> None:
        for name, kind in (("order", Order), ("noise", Noise)):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), kind)
        check_choice("indefinite", self.indefinite, Indefinite)
        check_choice("rotation_weight", self.rotation_weight, RotationWeight)


def check_choice(name: str, given: object, choices: object) -> None:
    if not isinstance(given, str) or given not in get_args(choices):
        raise ValueError(f"{name} is {given!r}. Use one of {get_args(choices)}.")


def rotation_scale(layout: Layout, rotation_weight: RotationWeight) -> np.ndarray:
    """What a record's matrix is multiplied by. g2o weighs a quaternion's half of each angle."""
    scale = np.ones(layout.rows)
    if rotation_weight == "g2o" and layout.fields == 7:
        scale[3:] = 0.5
    return np.outer(scale, scale)


@ignore_fp_errors
def information_of(tables: list[Table], conventions: Conventions) -> list[np.ndarray]:
    found = [_information(table, conventions) for table in tables]
    for table, matrices in zip(tables, found, strict=True):
        table.refuse_first(~np.isfinite(matrices).all((1, 2)), "the information overflows.")
    wrong = list(map(not_semidefinite, found))
    if count := sum(map(np.count_nonzero, wrong)):
        if conventions.indefinite == "raise":
            line = min(t.lines[np.argmax(w)] for t, w in zip(tables, wrong, strict=True) if w.any())
            raise error_at(
                tables[0].path,
                line,
                f"the information matrix is indefinite, as are {count:,} of the file's "
                f"{sum(map(len, found)):,} in all, so the cost has no minimum. Pass "
                "indefinite='clip' to set their negative eigenvalues to zero.",
            )
        for matrices, chosen in zip(found, wrong, strict=True):
            values, vectors = np.linalg.eigh(matrices[chosen])
            roots = vectors * np.sqrt(values.clip(0))[:, None]
            matrices[chosen] = roots @ roots.mT
    scales = (rotation_scale(table.layout, conventions.rotation_weight) for table in tables)
    return list(map(np.multiply, found, scales))


def _information(table: Table, conventions: Conventions) -> np.ndarray:
    layout, numbers = table.layout, table.triangles()
    if not numbers.size:
        return np.tile(np.eye(layout.rows), (len(numbers), 1, 1))
    if layout.noise == "deviations":
        table.refuse_first((numbers <= 0).any(1), "a deviation must be positive.")
        diagonal: np.ndarray = np.eye(layout.rows) / numbers[:, None] ** 2
        return diagonal
    if layout.order is None:
        return _matrices(numbers, layout.rows, "rows", "information")
    noise = conventions.noise or layout.noise
    matrices = _matrices(numbers, layout.rows, _order(table, conventions.order, noise), noise)
    if noise == "covariance":
        table.refuse_first(
            ~_is_definite(matrices),
            f"{table.tag} is read as a covariance, but this one is not positive definite. If the "
            "file means another matrix, pass noise='information' or noise='sqrt_information'.",
        )
        inverses = np.linalg.inv(matrices)
        matrices = (inverses + inverses.mT) / 2
    if conventions.noise is None and layout.rows > layout.dim:
        _warn_of_meaning(table, matrices)
    return matrices


def _order(table: Table, given: Order | None, noise: Noise) -> Order:
    """The given order, or else the usual one, unless the numbers speak against it."""
    rows, usual = table.layout.rows, table.layout.order
    assert usual is not None
    if rows not in _ORDERS:
        return usual
    if given is not None:
        if given not in _ORDERS[rows]:
            raise ValueError(f"order is {given!r}. For {table.tag} use one of {_ORDERS[rows]}.")
        return given
    (other,) = set(_ORDERS[rows]) - {usual}
    as_usual, as_other = (
        _matrices(table.triangles(), rows, order, noise) for order in (usual, other)
    )
    remedy = f"Pass order={other!r}, or order={usual!r} to insist."
    if usual == "rotation_first":
        if not np.array_equal(as_usual, as_other):
            warn(
                f"{os.fspath(table.path)}: the matrix of {table.tag} is read with the rotation "
                f"first, as GTSAM reads it, though the pose has the translation first. {remedy}"
            )
    elif not not_semidefinite(as_other).any():
        fits = ~not_semidefinite(as_usual) & (_is_definite(as_usual) | ~_is_definite(as_other))
        table.refuse_first(
            ~fits,
            f"the matrix of {table.tag} is not positive definite in the usual order, {usual!r}, "
            f"but all are in another. {remedy}",
        )
    return usual


def _matrices(triangles: np.ndarray, rows: int, order: Order, noise: Noise) -> np.ndarray:
    i, j = np.triu_indices(rows)
    matrices = np.zeros((len(triangles), rows, rows))
    matrices[:, i, j] = triangles[:, _FROM_TORO] if order == "toro" else triangles
    if noise == "sqrt_information":
        matrices = matrices.mT @ matrices
    matrices[:, j, i] = matrices[:, i, j]
    return np.roll(matrices, (3, 3), (1, 2)) if order == "rotation_first" else matrices


def _is_definite(matrices: np.ndarray) -> np.ndarray:
    scale = np.sqrt(matrices.diagonal(axis1=1, axis2=2))
    unit = np.nan_to_num(matrices / scale[:, :, None] / scale[:, None], posinf=0, neginf=0)
    return np.linalg.eigvalsh(unit)[:, 0] > len(unit[0]) * EPSILON


def _warn_of_meaning(table: Table, information: np.ndarray) -> None:
    """An angle that is known worse than by no measurement suggests the inverse matrix."""
    usual = np.median(information[:, -1, -1])
    if 0 < usual * _LARGEST_VARIANCE < 1:
        noise = table.layout.noise
        others = " or ".join(f"noise={a!r}" for a in _MEANINGS if a != noise)
        warn(
            f"{os.fspath(table.path)}: read as {noise}, the matrices of {table.tag} give an angle "
            f"a deviation of {usual**-0.5:.3g} radians. Pass {others} if the file means that, "
            f"or noise={noise!r} to insist."
        )
