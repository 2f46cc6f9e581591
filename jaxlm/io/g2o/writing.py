"""From a graph and its values to the records of g2o."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from jaxlm.graph.factor_graph import FactorGraph
from jaxlm.graph.pose_graph import (
    POINTS,
    POSES,
    POSITION,
    SIGHTING,
    Form,
    Measurements,
    PoseGraph,
    applied,
    identities,
    to_matrices,
)
from jaxlm.io.g2o.records import (
    FIX,
    LAYOUTS,
    OFFSETS,
    RotationWeight,
    check_choice,
    fields_of,
    rotation_scale,
)
from jaxlm.io.text import PathLike, write_whole
from jaxlm.pytrees import PyTree

_TAGS = {(layout.dim, layout.role): tag for tag, layout in reversed(LAYOUTS.items())}


def write_g2o(
    path: PathLike, graph: FactorGraph, values: PyTree, *, rotation_weight: RotationWeight = "gtsam"
) -> None:
    """Write a graph with the poses and points in `values`, packed if `path` ends in .gz or .bz2.

    The graph's ids and fixed variables are kept, and every digit. The format has no place for a
    loss. `rotation_weight` is that of the reader; see `read_g2o`. The file appears whole or not at
    all.

    >>> _ = (tmp_path / "in.g2o").write_text("EDGE_SE2 4 7  2 0 0  1 0 0 1 0 1")
    >>> write_g2o(tmp_path / "out.g2o", *jaxlm.io.read_g2o(tmp_path / "in.g2o"))
    >>> print((tmp_path / "out.g2o").read_text().splitlines()[1])
    VERTEX_SE2 7 2.0 0.0 0.0
    """
    check_choice("rotation_weight", rotation_weight, RotationWeight)
    found = PoseGraph.of(graph, values, None)
    dim = found.points.shape[1]
    if found.others:
        raise _unfit(repr(found.others[0][0]))
    if isinstance(values, Mapping) and len(values) > 1 + len(found.point_names):
        raise _unfit("values that are neither poses nor points")
    if (found.fixed_points != found.fixed_points[:, :1]).any():
        raise _unfit("a point that is fixed in part")
    edges = {form: _as_recorded(form, rows, dim) for form, rows in found.measurements.items()}
    arrays = found.poses, found.points, *(column for rows in edges.values() for column in rows)
    if not all(np.isfinite(array).all() for array in arrays):
        raise ValueError("values or the graph's data are not finite, so no reader could load them.")
    write_whole(path, _lines(found, edges, _ids(graph, found), rotation_weight))


def _unfit(what: str) -> ValueError:
    return ValueError(
        f"graph has {what}, which g2o cannot hold. It holds poses and points, with the residuals "
        "between, prior, position and sighting of jaxlm.graph, and in the plane bearing and "
        "bearing_range."
    )


def _as_recorded(form: Form, rows: Measurements, dim: int) -> Measurements:
    name = form.residual.__name__
    if (dim, form) not in _TAGS:
        raise _unfit(f"{name} factors on {' and '.join(form.joins)}")
    layout = LAYOUTS[_TAGS[dim, form]]
    if layout.noise == "deviations":
        weights = rows.information.diagonal(axis1=1, axis2=2)
        if not weights.all() or np.count_nonzero(rows.information) > weights.size:
            raise _unfit(f"{name} factors without a finite deviation of their own for each entry")
    if not rows.has_offsets or (layout.has_offset and form != POSITION):
        return rows
    if form != SIGHTING:
        raise _unfit(f"{name} factors with an offset")
    # What the sensor saw, in the robot's frame, has the same cost.
    turns = to_matrices(rows.offsets)[0]
    seen, information = applied(rows.offsets, rows.measured), turns @ rows.information @ turns.mT
    return Measurements(rows.indices, seen, identities(*rows.offsets.shape), information)


def _ids(graph: FactorGraph, found: PoseGraph) -> dict[str, list[int]]:
    """Without any in the graph, the points are numbered after the poses."""
    counts = {POSES: len(found.poses), POINTS: len(found.points)}
    names = {POSES: [found.pose_name], POINTS: found.point_names}
    given = graph.ids if isinstance(graph.ids, Mapping) else {found.pose_name: graph.ids}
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
    if not set(ids[POSES]).isdisjoint(_fixed_ids(found, ids)[POINTS]):
        raise ValueError(
            "graph.ids gives a fixed point the id of a pose, which FIX would mean. Give the points "
            "ids of their own, or pass graph.replace(ids=None)."
        )
    return ids


def _fixed_ids(found: PoseGraph, ids: dict[str, list[int]]) -> dict[str, list[int]]:
    flags = {POSES: found.fixed_poses, POINTS: found.fixed_points[:, 0]}
    return {role: [ids[role][i] for i in np.flatnonzero(flags[role])] for role in flags}


def _lines(
    found: PoseGraph,
    edges: dict[Form, Measurements],
    ids: dict[str, list[int]],
    rotation_weight: RotationWeight,
) -> Iterator[str]:
    dim = found.points.shape[1]

    def lines(
        role: str | Form, columns: list[Iterable[int]], *numbers: np.ndarray
    ) -> Iterator[str]:
        rows = np.hstack([fields_of(role, numbers[0]), *numbers[1:]]).tolist()
        for *names, row in zip(*columns, rows, strict=True):
            yield " ".join(map(str, [_TAGS[dim, role], *names, *row]))

    layouts = {form: LAYOUTS[_TAGS[dim, form]] for form in edges}
    mounted = [rows.offsets for form, rows in edges.items() if layouts[form].has_offset]
    offsets = {row: None for rows in mounted for row in map(tuple, rows.tolist())}
    numbered = {row: i for i, row in enumerate(offsets)}
    if offsets:
        yield from lines(OFFSETS, [numbered.values()], np.array(list(offsets)))
    yield from lines(POSES, [ids[POSES]], found.poses)
    yield from lines(POINTS, [ids[POINTS]], found.points)
    for form, rows in edges.items():
        layout = layouts[form]
        ends = zip(form.joins, rows.indices.T, strict=True)
        columns: list[Iterable[int]] = [[ids[role][i] for i in end] for role, end in ends]
        if layout.has_offset:
            columns.append([numbered[tuple(row)] for row in rows.offsets.tolist()])
        matrices = rows.information / rotation_scale(layout, rotation_weight)
        if layout.noise == "deviations":
            noise = matrices.diagonal(axis1=1, axis2=2) ** -0.5
        else:
            noise = matrices[:, *np.triu_indices(layout.rows)]
        yield from lines(form, columns, rows.measured, noise)
    # Last, since some readers stop at a record that they do not know.
    yield from (f"{FIX} {i}" for each in _fixed_ids(found, ids).values() for i in each)
