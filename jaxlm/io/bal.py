"""The formats of "Bundle Adjustment in the Large" (Agarwal et al., 2010) and of Bundler 0.3."""

from array import array
from collections.abc import Iterator, Sequence

import numpy as np

from jaxlm.graph.factor_graph import FactorGraph
from jaxlm.graph.factors import Factors
from jaxlm.graph.residuals import reprojection
from jaxlm.io.text import MAX_BYTES, PathLike, Record, error_at, records

# A rotation vector, a translation, the focal length and two terms of distortion.
_CAMERA_SIZE = 9
_POINT_SIZE = 3
# How far from orthogonal a rotation matrix may be, since it was printed with a few digits.
_ROTATION_ERROR = 1e-2

# The (camera, point) of all observations, flattened; their pixels, flattened; and the values.
Bundle = tuple[Sequence[int], Sequence[float], dict[str, np.ndarray]]


def read_bal(
    path: PathLike, *, max_bytes: float = MAX_BYTES
) -> tuple[FactorGraph, dict[str, np.ndarray]]:
    """Read a bundle adjustment problem, in the format of BAL or of Bundler: plain, gzip or bzip2.

    Returns the graph, whose residual is `jaxlm.graph.reprojection`, and its values: `"cameras"`
    with nine columns and `"points"` with three. A file that unpacks to more than `max_bytes` is
    refused. A camera that Bundler could not place is a row of zeros, which no factor uses. A
    fault is a `ValueError` that names the file and the line.

    >>> path = tmp_path / "one.txt"
    >>> _ = path.write_text("1 1 1\\n0 0 25 49\\n0 0 0 0 0 0 100 0 0\\n1 2 -4\\n")
    >>> graph, values = read_bal(path)
    >>> float(graph.cost(values))
    0.5
    """
    lines = records(path, max_bytes)
    header = next(lines, None)
    if header is None:
        raise error_at(path, 1, "the file is empty.")
    parse = _parse_bundler if len(header.words) == 2 else _parse_bal
    indices, pixels, parameters = parse(header, lines)
    camera, point = np.reshape(indices, (-1, 2)).T
    seen = {"cameras": camera, "points": point}
    return FactorGraph([Factors(reprojection, seen, np.reshape(pixels, (-1, 2)))]), parameters


def _parse_bal(header: Record, lines: Iterator[Record]) -> Bundle:
    cameras, points, observations = _counts(header)
    expected = _CAMERA_SIZE * cameras + _POINT_SIZE * points
    claim = f"{cameras} cameras, {points} points and {observations} observations"

    # These grow with what the file holds, never with what its header claims.
    indices, pixels, parameters, last = array("q"), array("d"), array("d"), header
    for last in lines:
        if len(pixels) < 2 * observations:
            if len(last.words) != 4:
                raise last.error(
                    f"an observation has 4 fields, but this line has {len(last.words)}. It is cut "
                    f"short, or the header, which claims {claim}, is wrong."
                )
            indices.extend((_index(last, 0, cameras, "camera"), _index(last, 1, points, "point")))
            pixels.extend(last.numbers(2))
            continue
        parameters.extend(last.numbers())
        if len(parameters) > expected:
            raise last.error(f"the file goes on after the {claim} that its header claims.")
    if len(parameters) < expected:
        raise last.error(f"the file ends here, short of the {claim} that its header claims.")

    first, second = np.split(np.array(parameters), [_CAMERA_SIZE * cameras])
    values = {"cameras": first.reshape(-1, _CAMERA_SIZE), "points": second.reshape(-1, _POINT_SIZE)}
    return indices, pixels, values


def _parse_bundler(header: Record, lines: Iterator[Record]) -> Bundle:
    counts, last = _counts(header), header
    claim = f"{counts[0]} cameras and {counts[1]} points that its header claims"

    def take(meaning: str, fields: int | None = 3) -> Record:
        nonlocal last
        if (record := next(lines, None)) is None:
            raise last.error(f"the file ends here, short of the {claim}.")
        if fields not in (None, len(record.words)):
            raise record.error(f"{meaning} has {fields} fields, but this has {len(record.words)}.")
        return (last := record)

    cameras = []
    for _ in range(counts[0]):
        lens, *rotation, translation = (take("each line of a camera") for _ in range(5))
        cameras.append([*_rotation_vector(rotation), *translation.numbers(), *lens.numbers()])
    indices, pixels, points = array("q"), array("d"), array("d")
    for point in range(counts[1]):
        points.extend(take("a point").numbers())
        take("a colour").numbers()
        views = take("a list of views", None)
        if len(views.words) != 1 + 4 * (count := views.integer(0, "the number of views")):
            raise views.error(f"{count} views need {4 * count} fields, not {len(views.words) - 1}.")
        numbers = views.numbers()
        for start in range(1, len(numbers), 4):
            camera = _index(views, start, counts[0], "camera")
            if not any(cameras[camera]):
                raise views.error(f"camera {camera} is all zeros, so it can have seen nothing.")
            views.integer(start + 1, "a key")
            indices.extend((camera, point))
            pixels.extend(numbers[start + 2 : start + 4])
    if (extra := next(lines, None)) is not None:
        raise extra.error(f"the file goes on after the {claim}.")
    return indices, pixels, {"cameras": np.array(cameras), "points": np.reshape(points, (-1, 3))}


def _rotation_vector(rows: list[Record]) -> list[float]:
    """The vector for three rows of a matrix. Bundler writes zeros for an unplaced camera."""
    from scipy.spatial.transform import Rotation

    matrix = np.array([row.numbers() for row in rows])
    if not matrix.any():
        return [0.0] * 3
    is_small = np.abs(matrix).max() <= 1 + _ROTATION_ERROR
    is_orthogonal = is_small and np.abs(matrix @ matrix.T - np.eye(3)).max() <= _ROTATION_ERROR
    if not (is_orthogonal and np.linalg.det(matrix) > 0):
        raise rows[0].error("this line and the next two are no rotation matrix.")
    return list(Rotation.from_matrix(matrix).as_rotvec())


def _counts(header: Record) -> list[int]:
    if len(header.words) not in (2, 3):
        raise header.error(
            "the header must be the numbers of cameras, points and, unless the file is Bundler's, "
            "observations."
        )
    counts = [header.integer(position, "a count") for position in range(len(header.words))]
    if not 0 < min(counts) <= max(counts) < 2**31:
        raise header.error(f"the header claims {counts}. Each count must be from 1 to 2**31 - 1.")
    return counts


def _index(record: Record, position: int, count: int, kind: str) -> int:
    index = record.integer(position, f"a {kind}'s index")
    if not 0 <= index < count:
        raise record.error(f"there is no {kind} {index}: the header claims {count}, from 0 on.")
    return index
