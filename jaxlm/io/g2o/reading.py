"""From the records of a file to a graph and its values."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from jaxlm.graph.factor_graph import FactorGraph
from jaxlm.graph.factors import Factors
from jaxlm.graph.initial_values import completed_points, completed_poses
from jaxlm.graph.pose_graph import (
    BETWEEN,
    FORMS,
    POINTS,
    POSES,
    POSITION,
    PRIOR,
    Form,
    Measurements,
    identities,
)
from jaxlm.io.g2o.records import (
    OFFSETS,
    Conventions,
    Indefinite,
    Noise,
    Order,
    RotationWeight,
    Table,
    information_of,
    parse,
)
from jaxlm.io.text import MAX_BYTES, PathLike, error_at

# The points of these records have ids of their own, and seldom a vertex.
_OWN_IDS = ("BR", "LANDMARK")

# For each id, its line and its value.
Vertices = dict[int, tuple[int, np.ndarray]]


def read_g2o(
    path: PathLike,
    *,
    order: Order | None = None,
    noise: Noise | None = None,
    indefinite: Indefinite = "raise",
    rotation_weight: RotationWeight = "gtsam",
    skip: str | Collection[str] = (),
    max_bytes: float = MAX_BYTES,
) -> tuple[FactorGraph, Any]:
    """Read a graph of poses and points, as g2o, TORO or iSAM write it: plain, gzip or bzip2.

    Args:
        path: The file.
        order: That of the matrices of `EDGE2`, `EDGE` and `ODOMETRY`, `"toro"` or `"rows"`, and of
            `EDGE3`, `"rotation_first"` or `"rows"`. By default each record has its usual one.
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
    tables, fixes = parse(path, max_bytes, {skip} if isinstance(skip, str) else set(skip))
    dim = tables[0].layout.dim
    group: Any = jaxlie.SE2 if dim == 2 else jaxlie.SE3
    given = {role: _vertices(tables, role) for role in (POSES, POINTS, OFFSETS)}
    edges = [table for table in tables if isinstance(table.layout.role, Form)]
    places = _places(edges, given)
    if not places[POSES]:
        raise error_at(path, 1, "the file holds no pose.")
    found = _measurements(edges, places, given[OFFSETS], conventions, group.parameters_dim)

    poses = completed_poses(found, _rows(places[POSES], given[POSES], group.parameters_dim))
    points = completed_points(found, poses, _rows(places[POINTS], given[POINTS], dim))
    factors = [_factors(form, rows, group, bool(len(points))) for form, rows in found.items()]
    fixed = _fixed(fixes, places) if fixes.ids else None
    ids = {role: _as_ids(list(each)) for role, each in places.items()}
    if not len(points):
        return FactorGraph(factors, fixed=fixed and fixed[POSES], ids=ids[POSES]), group(poses)
    return FactorGraph(factors, fixed=fixed, ids=ids), {POSES: group(poses), POINTS: points}


def _vertices(tables: list[Table], role: str) -> Vertices:
    return {
        i: (line, value)
        for table in tables
        if table.layout.role == role
        for line, (i,), value in zip(table.lines, table.ids, table.values(), strict=True)
    }


def _ends(table: Table) -> Iterator[tuple[str, list[int]]]:
    """For each variable that the edges join, its kind and its ids."""
    assert isinstance(table.layout.role, Form)
    for column, role in enumerate(table.layout.role.joins):
        yield role, [row[column] for row in table.ids]


def _places(edges: list[Table], given: dict[str, Vertices]) -> dict[str, dict[int, int]]:
    """For poses and for points, the position of each id."""
    ids = {role: set(given[role]) for role in (POSES, POINTS)}
    # Then, as in g2o, an id is that of one variable.
    is_one_range = all(ids.values()) and ids[POSES].isdisjoint(ids[POINTS])
    is_one_range &= not any(table.tag in _OWN_IDS for table in edges)
    for table in edges:
        for role, column in _ends(table):
            if is_one_range:
                other = given[POINTS if role == POSES else POSES]
                wrong = np.array([i in other for i in column])
                i = column[np.argmax(wrong)]
                table.refuse_first(wrong, f"{table.tag} needs vertex {i} to be one of the {role}.")
            ids[role].update(column)
    return {role: {i: place for place, i in enumerate(sorted(ids[role]))} for role in ids}


def _measurements(
    edges: list[Table],
    places: dict[str, dict[int, int]],
    offsets: Vertices,
    conventions: Conventions,
    width: int,
) -> dict[Form, Measurements]:
    size, none = 3 if width == 4 else 6, np.zeros((0, width))
    parts = {BETWEEN: [Measurements(np.zeros((0, 2), int), none, none, np.zeros((0, size, size)))]}
    for table, information in zip(edges, information_of(edges, conventions), strict=True):
        form, mounts = table.layout.role, identities(len(table.ids), width)
        assert isinstance(form, Form)
        # g2o's position prior names an offset, but does not use it.
        if table.layout.has_offset and form != POSITION:
            named = [row[-1] for row in table.ids]
            wrong = np.array([i not in offsets for i in named])
            fault = f"there is no offset {named[np.argmax(wrong)]}. Give its PARAMS_SE3OFFSET."
            table.refuse_first(wrong, fault)
            mounts = np.array([offsets[i][1] for i in named])
        indices = np.array([[places[role][i] for i in ids] for role, ids in _ends(table)]).T
        parts.setdefault(form, []).append(
            Measurements(indices, table.values(), mounts, information)
        )
    return {form: Measurements.joined(parts[form]) for form in FORMS if form in parts}


def _rows(places: dict[int, int], given: Vertices, width: int) -> np.ndarray:
    """NaN where there is no vertex."""
    rows = np.full((len(places), width), np.nan)
    for i, (_, value) in given.items():
        rows[places[i]] = value
    return rows


def _factors(form: Form, rows: Measurements, group: Any, are_named: bool) -> Factors:
    variables = list(zip(form.joins, rows.indices.T, strict=True)) if are_named else rows.indices
    measured = rows.measured[:, 0] if rows.measured.shape[1] == 1 else rows.measured
    data = [group(measured) if form in (BETWEEN, PRIOR) else measured]
    data += [group(rows.offsets)] if rows.has_offsets else []
    return Factors(form.residual, variables, tuple(data), information=rows.information)


def _fixed(fixes: Table, places: dict[str, dict[int, int]]) -> dict[str, np.ndarray]:
    found: dict[str, set[int]] = {role: set() for role in places}
    for line, row in zip(fixes.lines, fixes.ids, strict=True):
        for i in row:
            roles = [role for role in places if i in places[role]]
            if not roles:
                raise error_at(fixes.path, line, f"there is no vertex {i}, nor an edge to it.")
            found[roles[0]].add(places[roles[0]][i])
    return {role: np.array(sorted(each), int) for role, each in found.items()}


def _as_ids(ids: list[int]) -> np.ndarray:
    # GTSAM's keys may need all 64 bits, which NumPy would round if left to choose.
    return np.array(ids, np.int64 if all(-(2**63) <= i < 2**63 for i in ids) else object)
