"""The format of "Bundle Adjustment in the Large" (Agarwal et al., 2010)."""

from array import array

import numpy as np

from jaxlm.graph.factor_graph import FactorGraph
from jaxlm.graph.factors import Factors
from jaxlm.graph.residuals import reprojection
from jaxlm.io.text import MAX_BYTES, PathLike, Record, error_at, records

_CAMERA, _POINT = 9, 3


def read_bal(
    path: PathLike, *, max_bytes: float = MAX_BYTES
) -> tuple[FactorGraph, dict[str, np.ndarray]]:
    """Read a bundle adjustment problem: plain, gzip or bzip2.

    Returns the graph, whose residual is `jaxlm.graph.reprojection`, and its values: `"cameras"`
    with nine columns and `"points"` with three. A file that unpacks to more than `max_bytes` is
    refused. A fault is a `ValueError` that names the file and the line.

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
    cameras, points, observations = _counts(header)
    expected = _CAMERA * cameras + _POINT * points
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

    camera, point = np.reshape(indices, (-1, 2)).T
    seen = np.reshape(pixels, (-1, 2))
    factors = Factors(reprojection, {"cameras": camera, "points": point}, seen, jac="rev")
    first, second = np.split(np.array(parameters), [_CAMERA * cameras])
    values = {"cameras": first.reshape(-1, _CAMERA), "points": second.reshape(-1, _POINT)}
    return FactorGraph([factors]), values


def _counts(header: Record) -> list[int]:
    if len(header.words) != 3:
        raise header.error("the header must be the numbers of cameras, points and observations.")
    counts = [header.integer(position, "a count") for position in range(3)]
    if not 0 < min(counts) <= max(counts) < 2**31:
        raise header.error(f"the header claims {counts}. Each count must be from 1 to 2**31 - 1.")
    return counts


def _index(record: Record, position: int, count: int, kind: str) -> int:
    index = record.integer(position, f"a {kind}'s index")
    if not 0 <= index < count:
        raise record.error(f"there is no {kind} {index}: the header claims {count}, from 0 on.")
    return index
