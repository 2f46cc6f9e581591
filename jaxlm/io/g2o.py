"""The g2o format for pose graphs in SE(2) and SE(3). Without vertices, edges are chained."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxlm.graph.factor_graph import FactorGraph
from jaxlm.graph.factors import Factors
from jaxlm.graph.groups import not_semidefinite
from jaxlm.graph.poses import PoseGraph
from jaxlm.graph.residuals import between
from jaxlm.io.text import MAX_BYTES, PathLike, Record, error_at, records, shorten, write_whole
from jaxlm.manifolds import lie
from jaxlm.pytrees import PyTree


class _Space(NamedTuple):
    """`fields` are the numbers of a pose in a file, and `dim` those of its tangent."""

    group: str
    vertex: str
    edge: str
    fields: int
    dim: int


_PLANE = _Space("SE2", "VERTEX_SE2", "EDGE_SE2", 3, 3)
_SPACE = _Space("SE3", "VERTEX_SE3:QUAT", "EDGE_SE3:QUAT", 7, 6)
_BY_TAG = {tag: space for space in (_PLANE, _SPACE) for tag in (space.vertex, space.edge)}
_FIX = "FIX"


@dataclass
class _Table:
    lines: list[int] = field(default_factory=list)
    ids: list[list[int]] = field(default_factory=list)
    numbers: list[list[float]] = field(default_factory=list)

    def add(self, record: Record, ids: int, numbers: int) -> None:
        if len(record.words) != 1 + ids + numbers:
            raise record.error(
                f"{record.words[0]} has {ids + numbers} fields, but this line has "
                f"{len(record.words) - 1}."
            )
        self.lines.append(record.line)
        self.ids.append([record.integer(1 + i, "an id") for i in range(ids)])
        self.numbers.append(record.numbers(1 + ids))


def read_g2o(path: PathLike, *, max_bytes: float = MAX_BYTES) -> tuple[FactorGraph, Any]:
    """Read a pose graph: plain, gzip or bzip2.

    Returns the graph, whose residual is `jaxlm.graph.between`, and its poses as one `jaxlie.SE2`
    or `SE3` of NumPy float64, in the order of `graph.ids`, which is sorted. `FIX` lines become
    `graph.fixed`. Without vertices, the start follows the edges. A file that unpacks to more than
    `max_bytes` is refused. A fault is a `ValueError` that names the file and the line.

    >>> _ = (tmp_path / "two.g2o").write_text("EDGE_SE2 4 7  2 0 0  1 0 0 1 0 1")
    >>> graph, poses = read_g2o(tmp_path / "two.g2o")
    >>> graph.ids.tolist(), poses.unit_complex_xy[1].tolist()
    ([4, 7], [1.0, 0.0, 2.0, 0.0])
    """
    import jaxlie

    space, vertices, edges, fixes = _parse(path, max_bytes)
    ids = sorted({i for row in vertices.ids or edges.ids for i in row})
    position = {i: index for index, i in enumerate(ids)}
    joined = _positions(path, edges, position).reshape(-1, 2)
    measured = _poses(path, edges, space)
    if vertices.ids:
        _check_distinct(path, vertices)
        poses = _poses(path, vertices, space)[np.argsort(_positions(path, vertices, position))]
    else:
        poses = chain_edges(len(ids), joined, measured)
    group = getattr(jaxlie, space.group)
    factors = Factors(between, joined, group(measured), information=_matrices(path, edges, space))
    fixed = np.unique(_positions(path, fixes, position)) if fixes.ids else None
    # GTSAM's keys may need all 64 bits, which NumPy would round if left to choose.
    dtype = np.int64 if -(2**63) <= ids[0] <= ids[-1] < 2**63 else object
    return FactorGraph([factors], fixed=fixed, ids=np.array(ids, dtype)), group(poses)


def _parse(path: PathLike, max_bytes: float) -> tuple[_Space, _Table, _Table, _Table]:
    space, vertices, edges, fixes = None, _Table(), _Table(), _Table()
    for record in records(path, max_bytes):
        tag = record.words[0]
        if tag == _FIX:
            fixes.add(record, max(len(record.words) - 1, 1), 0)
            continue
        if tag not in _BY_TAG:
            known = ", ".join([*_BY_TAG, _FIX])
            raise record.error(f"the record {shorten(tag)} is unknown. Known are {known}.")
        space = space or _BY_TAG[tag]
        if _BY_TAG[tag] != space:
            raise record.error(f"{tag} follows records of {space.group}. Split the file.")
        if tag == space.vertex:
            vertices.add(record, 1, space.fields)
        else:
            edges.add(record, 2, space.fields + space.dim * (space.dim + 1) // 2)
    if space is None:
        raise error_at(path, 1, "the file holds no vertex and no edge.")
    return space, vertices, edges, fixes


def _positions(path: PathLike, table: _Table, position: dict[int, int]) -> np.ndarray:
    for line, row in zip(table.lines, table.ids, strict=True):
        for missing in (i for i in row if i not in position):
            raise error_at(path, line, f"there is no vertex {missing}. Give all vertices, or none.")
    return np.array([position[i] for row in table.ids for i in row], int)


def _check_distinct(path: PathLike, vertices: _Table) -> None:
    first: dict[int, int] = {}
    for line, (i,) in zip(vertices.lines, vertices.ids, strict=True):
        if first.setdefault(i, line) != line:
            raise error_at(path, line, f"vertex {i} was already given on line {first[i]}.")


def _refuse_first(path: PathLike, table: _Table, wrong: np.ndarray, fault: str) -> None:
    if wrong.any():
        raise error_at(path, table.lines[np.argmax(wrong)], fault)


def _poses(path: PathLike, table: _Table, space: _Space) -> np.ndarray:
    rows = np.array([row[: space.fields] for row in table.numbers]).reshape(-1, space.fields)
    if space == _PLANE:
        return np.column_stack([np.cos(rows[:, 2]), np.sin(rows[:, 2]), rows[:, :2]])
    lengths = np.hypot.reduce(rows[:, 3:], axis=1, keepdims=True)
    _refuse_first(path, table, lengths == 0, "the quaternion is zero, which is no rotation.")
    return np.hstack([np.roll(rows[:, 3:], 1, 1) / lengths, rows[:, :3]])


def _matrices(path: PathLike, edges: _Table, space: _Space) -> np.ndarray:
    i, j = np.triu_indices(space.dim)
    matrices = np.zeros((len(edges.lines), space.dim, space.dim))
    upper = np.array([row[space.fields :] for row in edges.numbers]).reshape(-1, len(i))
    matrices[:, i, j] = matrices[:, j, i] = upper
    fault = "the information matrix is not positive semidefinite. Give its upper triangle by rows."
    _refuse_first(path, edges, not_semidefinite(matrices), fault)
    return matrices


def write_g2o(path: PathLike, graph: FactorGraph, values: PyTree) -> None:
    """Write a pose graph with the poses in `values`, packed if `path` ends in .gz or .bz2.

    The graph's ids and fixed poses are kept, and every digit. The format has no place for a loss.
    The file appears whole or not at all.

    >>> _ = (tmp_path / "in.g2o").write_text("EDGE_SE2 4 7  2 0 0  1 0 0 1 0 1")
    >>> write_g2o(tmp_path / "out.g2o", *read_g2o(tmp_path / "in.g2o"))
    >>> print((tmp_path / "out.g2o").read_text().splitlines()[1])
    VERTEX_SE2 7 2.0 0.0 0.0
    """
    found = PoseGraph.of(graph, values, None)
    if not found.is_whole:
        raise ValueError(
            "graph has factors or variables that g2o cannot hold. Write one with only poses, and "
            "factors whose residual is jaxlm.graph.between."
        )
    if not all(np.isfinite(a).all() for a in (found.poses, found.measured, found.information)):
        raise ValueError("values or the graph's data are not finite, so no reader could load them.")
    count = len(found.poses)
    ids = list(range(count)) if graph.ids is None else graph.ids.tolist()
    if np.ndim(ids) != 1 or not len(ids) == len(set(ids)) == count or {*map(type, ids)} != {int}:
        raise ValueError(f"graph.ids must be {count} distinct integers, one for each pose.")
    write_whole(path, _lines(found, ids))


def _lines(found: PoseGraph, ids: list[int]) -> Iterator[str]:
    space = _PLANE if found.information.shape[1] == _PLANE.dim else _SPACE

    def fields(poses: np.ndarray) -> np.ndarray:
        if space == _PLANE:
            return np.column_stack([poses[:, 2:], np.arctan2(poses[:, 1], poses[:, 0])])
        return np.hstack([poses[:, 4:], np.roll(poses[:, :4], -1, 1)])

    for i, row in zip(ids, fields(found.poses).tolist(), strict=True):
        yield " ".join(map(str, [space.vertex, i, *row]))
    upper = found.information[:, *np.triu_indices(space.dim)]
    numbers = np.hstack([fields(found.measured), upper]).tolist()
    for (i, j), row in zip(found.edges, numbers, strict=True):
        yield " ".join(map(str, [space.edge, ids[i], ids[j], *row]))
    # Last, since some readers stop at a record that they do not know.
    yield from (f"{_FIX} {ids[i]}" for i in np.flatnonzero(found.fixed))


def chain_edges(count: int, edges: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Compose the measurements along a spanning forest, whose roots are at the identity.

    Edges between neighbouring poses are preferred: they are the odometry, and are seldom false.
    """
    group = lie.Group(2, 2) if measured.shape[1] == 4 else lie.Group(4, 3)
    identity: Any = [1.0] + [0.0] * (measured.shape[1] - 1)
    leaving: list[list[tuple[int, int, int, Any]]] = [[] for _ in range(count)]
    for (i, j), motion in zip(edges.tolist(), measured.tolist(), strict=True):
        leaving[i].append((abs(i - j), j, i, motion))
        leaving[j].append((abs(i - j), i, j, group.between(motion, identity)))

    poses: dict[int, Any] = {-1: identity}
    for root in range(count):
        frontier = [(0, root, -1, identity)]
        while frontier:
            _, pose, source, motion = heapq.heappop(frontier)
            if pose not in poses:
                poses[pose] = group.compose(poses[source], motion)
                for edge in leaving[pose]:
                    heapq.heappush(frontier, edge)
    return np.array([poses[pose] for pose in range(count)])
