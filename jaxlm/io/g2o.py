"""Reading and writing the text files of g2o, TORO and iSAM, for graphs of poses and points."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxlm.graph import pose_graph
from jaxlm.graph.factor_graph import FactorGraph
from jaxlm.graph.factors import Factors
from jaxlm.graph.pose_graph import POINTS, POSES, Form, Measurements, PoseGraph
from jaxlm.io import g2o_records as records
from jaxlm.io.g2o_records import FIX, LAYOUTS, OFFSETS, Conventions, RotationWeight, Table
from jaxlm.io.text import MAX_BYTES, PathLike, error_at, write_atomically
from jaxlm.pytrees import PyTree

# The points of these records have ids of their own, and seldom a vertex.
_OWN_IDS = ("BR", "LANDMARK")
# The tag that is written for each dimension and role.
_TAGS = {(layout.dim, layout.role): tag for tag, layout in reversed(LAYOUTS.items())}

# The value of each id.
Vertices = dict[int, np.ndarray]
# For poses and for points, the index of each id in the values.
IndexOfId = dict[str, dict[int, int]]


def read_g2o(
    path: PathLike,
    *,
    order: records.Order | None = None,
    noise: records.Noise | None = None,
    indefinite: records.Indefinite = "raise",
    rotation_weight: RotationWeight = "gtsam",
    skip: str | Collection[str] = (),
    max_bytes: float = MAX_BYTES,
) -> tuple[FactorGraph, Any]:
    """Read a graph of poses and points, as g2o, TORO or iSAM write it: plain, gzip or bzip2.

    Args:
        path: The file.
        order: How a matrix is laid out: `"toro"` or `"rows"` in `EDGE2`, `EDGE` and `ODOMETRY`, and
            `"rotation_first"` or `"rows"` in `EDGE3`. By default each record has its usual order.
        noise: What the matrices of those records and of `LANDMARK` are: `"information"`,
            `"covariance"` or `"sqrt_information"`. By default each has its usual meaning.
        indefinite: With `"clip"`, the negative eigenvalues of information matrices become zero.
        rotation_weight: `"gtsam"` weighs the whole angle of a rotation in space. `"g2o"` weighs
            half of it, as g2o does with its quaternions.
        skip: The records to leave out, by their first word.
        max_bytes: A file that unpacks to more is refused.

    Returns the graph, with a group for each ready residual that it needs, and its poses as one
    `jaxlie.SE2` or `SE3` of NumPy float64, in the order of `graph.ids`, which is sorted. `FIX`
    lines become `graph.fixed`. If the file has points, the values, the ids and what is fixed are
    dicts of `"poses"` and `"points"`. A variable with no vertex starts where the edges put it. A
    fault is a `ValueError` that names the file and the line.

    >>> _ = (tmp_path / "two.g2o").write_text("EDGE_SE2 4 7  2 0 0  1 0 0 1 0 1")
    >>> graph, poses = read_g2o(tmp_path / "two.g2o")
    >>> graph.ids.tolist(), poses.unit_complex_xy[1].tolist()
    ([4, 7], [1.0, 0.0, 2.0, 0.0])
    """
    import jaxlie

    conventions = Conventions(order, noise, indefinite, rotation_weight)
    conventions.check()
    tables, fix_lines = records.parse(
        path, max_bytes, {skip} if isinstance(skip, str) else set(skip)
    )
    dim = tables[0].layout.dim
    # jaxlie's annotations allow no NumPy arrays, though its classes hold them.
    group: Any = jaxlie.SE2 if dim == 2 else jaxlie.SE3
    width = group.parameters_dim
    given = {role: _vertices(tables, role) for role in (POSES, POINTS, OFFSETS)}
    edges = [table for table in tables if isinstance(table.layout.role, Form)]
    index_of = _index_of_id(edges, given)
    if not index_of[POSES]:
        raise error_at(path, 1, "the file holds no pose.")
    measurements = _measurements(edges, index_of, given[OFFSETS], conventions, width)

    poses = pose_graph.completed_poses(measurements, _as_rows(given[POSES], index_of[POSES], width))
    points = _as_rows(given[POINTS], index_of[POINTS], dim)
    points = pose_graph.completed_points(measurements, poses, points)
    factors = [_factors(*entry, group, bool(len(points))) for entry in measurements.items()]
    fixed = _fixed_indices(fix_lines, index_of) if fix_lines.ids else None
    ids = {role: _as_ids(list(each)) for role, each in index_of.items()}
    if not len(points):
        return FactorGraph(factors, fixed=fixed and fixed[POSES], ids=ids[POSES]), group(poses)
    return FactorGraph(factors, fixed=fixed, ids=ids), {POSES: group(poses), POINTS: points}


def _vertices(tables: list[Table], role: str) -> Vertices:
    return {
        i: value
        for table in tables
        if table.layout.role == role
        for (i,), value in zip(table.ids, table.values(), strict=True)
    }


def _joined_ids(table: Table) -> Iterator[tuple[str, list[int]]]:
    """For each variable that the edges join, its role and its ids."""
    assert isinstance(table.layout.role, Form)
    for column, role in enumerate(table.layout.role.joins):
        yield role, [row[column] for row in table.ids]


def _index_of_id(edges: list[Table], given: dict[str, Vertices]) -> IndexOfId:
    ids = {role: set(given[role]) for role in (POSES, POINTS)}
    # If poses and points share one range of ids, as in g2o, an edge must not mix them up.
    is_one_range = all(ids.values()) and ids[POSES].isdisjoint(ids[POINTS])
    is_one_range &= not any(table.tag in _OWN_IDS for table in edges)
    for table in edges:
        for role, column in _joined_ids(table):
            if is_one_range:
                other = given[POINTS if role == POSES else POSES]
                wrong = np.array([i in other for i in column])
                i = column[np.argmax(wrong)]
                table.refuse_first(wrong, f"{table.tag} needs vertex {i} to be one of the {role}.")
            ids[role].update(column)
    return {role: {i: index for index, i in enumerate(sorted(ids[role]))} for role in ids}


def _measurements(
    edges: list[Table], index_of: IndexOfId, offsets: Vertices, conventions: Conventions, width: int
) -> dict[Form, Measurements]:
    parts = {Form.BETWEEN: [Measurements.empty(Form.BETWEEN, width)]}
    for table, information in zip(edges, records.information_of(edges, conventions), strict=True):
        form, sensors = table.layout.role, pose_graph.identities(len(table.ids), width)
        assert isinstance(form, Form)
        # g2o's position prior names an offset, but does not use it.
        if table.layout.has_offset and form != Form.POSITION:
            named = [row[-1] for row in table.ids]
            wrong = np.array([i not in offsets for i in named])
            fault = f"there is no offset {named[np.argmax(wrong)]}. Give its PARAMS_SE3OFFSET."
            table.refuse_first(wrong, fault)
            sensors = np.array([offsets[i] for i in named])
        indices = np.array([[index_of[role][i] for i in ids] for role, ids in _joined_ids(table)]).T
        rows = Measurements(indices, table.values(), sensors, information)
        parts.setdefault(form, []).append(rows)
    return {form: pose_graph.concatenated(*parts[form]) for form in Form if form in parts}


def _as_rows(given: Vertices, index_of: dict[int, int], width: int) -> np.ndarray:
    """The vertices as rows, with NaN for a variable that has none."""
    rows = np.full((len(index_of), width), np.nan)
    for i, value in given.items():
        rows[index_of[i]] = value
    return rows


def _factors(form: Form, rows: Measurements, group: type, are_named: bool) -> Factors:
    variables = list(zip(form.joins, rows.indices.T, strict=True)) if are_named else rows.indices
    measured = rows.measured[:, 0] if rows.measured.shape[1] == 1 else rows.measured
    data = [group(measured) if form in (Form.BETWEEN, Form.PRIOR) else measured]
    data += [group(rows.offsets)] if rows.has_offsets else []
    return Factors(form.residual, variables, tuple(data), information=rows.information)


def _fixed_indices(fix_lines: Table, index_of: IndexOfId) -> dict[str, np.ndarray]:
    found: dict[str, set[int]] = {role: set() for role in index_of}
    for line, row in zip(fix_lines.lines, fix_lines.ids, strict=True):
        for i in row:
            roles = [role for role in index_of if i in index_of[role]]
            if not roles:
                raise error_at(fix_lines.path, line, f"there is no vertex {i}, nor an edge to it.")
            found[roles[0]].add(index_of[roles[0]][i])
    return {role: np.array(sorted(each), int) for role, each in found.items()}


def _as_ids(ids: list[int]) -> np.ndarray:
    # GTSAM's keys may need all 64 bits, which NumPy would round if left to choose.
    return np.array(ids, np.int64 if all(-(2**63) <= i < 2**63 for i in ids) else object)


def write_g2o(
    path: PathLike, graph: FactorGraph, values: PyTree, *, rotation_weight: RotationWeight = "gtsam"
) -> None:
    """Write a graph with the poses and points in `values`, packed if `path` ends in .gz or .bz2.

    The graph's ids and fixed variables are kept, and every digit. The format has no place for a
    loss. `rotation_weight` is as in `read_g2o`. The file appears whole or not at all.

    >>> _ = (tmp_path / "in.g2o").write_text("EDGE_SE2 4 7  2 0 0  1 0 0 1 0 1")
    >>> write_g2o(tmp_path / "out.g2o", *jaxlm.io.read_g2o(tmp_path / "in.g2o"))
    >>> print((tmp_path / "out.g2o").read_text().splitlines()[1])
    VERTEX_SE2 7 2.0 0.0 0.0
    """
    records.check_choice("rotation_weight", rotation_weight, RotationWeight)
    arrays = PoseGraph.of(graph, values, None)
    dim = arrays.points.shape[1]
    if arrays.custom:
        raise _cannot_hold(repr(arrays.custom[0][0]))
    if isinstance(values, Mapping) and len(values) > 1 + len(arrays.point_names):
        raise _cannot_hold("values that are neither poses nor points")
    if (arrays.fixed_points != arrays.fixed_points[:, :1]).any():
        raise _cannot_hold("a point that is fixed in part")
    edges = {form: _as_recorded(form, rows, dim) for form, rows in arrays.measurements.items()}
    numbers = arrays.poses, arrays.points, *(column for rows in edges.values() for column in rows)
    if not all(np.isfinite(array).all() for array in numbers):
        raise ValueError("values or the graph's data are not finite, so no reader could load them.")
    write_atomically(path, _lines(arrays, edges, _ids(graph, arrays), rotation_weight))


def _cannot_hold(what: str) -> ValueError:
    return ValueError(
        f"graph has {what}, which g2o cannot hold. It holds poses and points, with the residuals "
        "between, prior, position and sighting of jaxlm.graph, and in the plane bearing and "
        "bearing_range."
    )


def _as_recorded(form: Form, rows: Measurements, dim: int) -> Measurements:
    """The measurements as the format's record for them can hold them."""
    name = form.residual.__name__
    if (dim, form) not in _TAGS:
        raise _cannot_hold(f"{name} factors on {' and '.join(form.joins)}")
    layout = LAYOUTS[_TAGS[dim, form]]
    is_diagonal = rows.weights.all() and np.count_nonzero(rows.information) == rows.weights.size
    if layout.noise == "deviations" and not is_diagonal:
        raise _cannot_hold(f"{name} factors without a finite deviation of their own for each entry")
    if not rows.has_offsets or (layout.has_offset and form != Form.POSITION):
        return rows
    if form != Form.SIGHTING:
        raise _cannot_hold(f"{name} factors with an offset")
    # What the sensor saw, in the robot's frame, has the same cost.
    seen = pose_graph.to_world(rows.offsets, rows.measured)
    rotations = pose_graph.rotations_of(rows.offsets)
    information = rotations @ rows.information @ rotations.mT
    return Measurements(rows.indices, seen, pose_graph.identities(*rows.offsets.shape), information)


def _ids(graph: FactorGraph, arrays: PoseGraph) -> dict[str, list[int]]:
    """The ids to write. If the graph has none, the points are numbered after the poses."""
    counts = {POSES: len(arrays.poses), POINTS: len(arrays.points)}
    names = {POSES: [arrays.pose_name], POINTS: arrays.point_names}
    given = graph.ids if isinstance(graph.ids, Mapping) else {arrays.pose_name: graph.ids}
    ids: dict[str, list[int]] = {}
    for role, count in counts.items():
        parts = [given[name] for name in names[role] if given.get(name) is not None]
        if not parts:
            first = 1 + max(ids.get(POSES, [-1]))
            ids[role] = list(range(first, first + count))
            continue
        ids[role] = [i for part in parts for i in np.atleast_1d(part).tolist()]
        if {*map(type, ids[role])} != {int} or not len(ids[role]) == len({*ids[role]}) == count:
            raise ValueError(f"graph.ids must be {count} distinct integers for the {role}.")
    if not set(ids[POSES]).isdisjoint(_fixed_ids(arrays, ids)[POINTS]):
        raise ValueError(
            "graph.ids gives a fixed point the id of a pose, which FIX would mean. Give the points "
            "ids of their own, or pass graph.replace(ids=None)."
        )
    return ids


def _fixed_ids(arrays: PoseGraph, ids: dict[str, list[int]]) -> dict[str, list[int]]:
    flags = {POSES: arrays.fixed_poses, POINTS: arrays.fixed_points[:, 0]}
    return {role: [ids[role][i] for i in np.flatnonzero(flags[role])] for role in flags}


def _lines(
    arrays: PoseGraph,
    edges: dict[Form, Measurements],
    ids: dict[str, list[int]],
    rotation_weight: RotationWeight,
) -> Iterator[str]:
    dim = arrays.points.shape[1]

    def lines(
        role: str | Form, columns: list[Iterable[int]], *numbers: np.ndarray
    ) -> Iterator[str]:
        rows = np.hstack([records.fields_of(role, numbers[0]), *numbers[1:]]).tolist()
        for *names, row in zip(*columns, rows, strict=True):
            yield " ".join(map(str, [_TAGS[dim, role], *names, *row]))

    layouts = {form: LAYOUTS[_TAGS[dim, form]] for form in edges}
    sensors = [rows.offsets for form, rows in edges.items() if layouts[form].has_offset]
    offsets = {row: None for rows in sensors for row in map(tuple, rows.tolist())}
    numbered = {row: i for i, row in enumerate(offsets)}
    if offsets:
        yield from lines(OFFSETS, [numbered.values()], np.array(list(offsets)))
    yield from lines(POSES, [ids[POSES]], arrays.poses)
    yield from lines(POINTS, [ids[POINTS]], arrays.points)
    for form, rows in edges.items():
        layout = layouts[form]
        ends = zip(form.joins, rows.indices.T, strict=True)
        columns: list[Iterable[int]] = [[ids[role][i] for i in end] for role, end in ends]
        if layout.has_offset:
            columns.append([numbered[tuple(row)] for row in rows.offsets.tolist()])
        matrices = rows.information / records.rotation_scale(layout, rotation_weight)
        if layout.noise == "deviations":
            noise = matrices.diagonal(axis1=1, axis2=2) ** -0.5
        else:
            noise = matrices[:, *np.triu_indices(layout.rows)]
        yield from lines(form, columns, rows.measured, noise)
    # Last, since some readers stop at a record that they do not know.
    yield from (f"{FIX} {i}" for each in _fixed_ids(arrays, ids).values() for i in each)
