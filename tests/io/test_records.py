"""The records beyond poses and edges, against an evaluation of the text with plain matrices."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import jaxlm
from jaxlm.io import read_bal, read_g2o, write_g2o
from tests.graphs import World, log, matrices_of, seen_from

SIX = "9 1 0 0 0.5 0 8 0 1 0 0 7 0 0 1 60 2 0 50 0 40"
PLANAR = """\
VERTEX_SE2 0 0.1 0.2 0.3
VERTEX2 1 1 0.5 3.1
VERTEX 2 2 1 -1
VERTEX_XY 7 1 4
FIX 0 7
EDGE_SE2 0 1 1 0 3 4 1 0 3 0.5 2
EDGE2 1 2 1 0 2 4 1 9 25 0.5 0.25
EDGE 0 2 1 0 2 4 1 9 25 0.5 0.25
ODOMETRY 2 3 1 1 0.5 0.4 0.1 0 0.3 0.05 0.2
EDGE_PRIOR_SE2 1 1 1 3 4 1 0 3 0.5 2
EDGE_PRIOR_SE2_XY 2 2 2 4 1 2
EDGE_SE2_XY 0 7 2.5 1 4 1 2
EDGE_BEARING_SE2_XY 1 7 3 100
LANDMARK 1 8 2 1 0.4 0.1 0.3
LANDMARK 3 8 2 1 0.4 0.1 0.3
BR 2 9 -3 2 0.1 0.5
BR 3 9 3 2 0.1 0.5
"""
SPATIAL = f"""\
EDGE_SE3_TRACKXYZ 0 0 4 1 2 3 4 1 0 3 0.5 2
PARAMS_SE3OFFSET 4 0.1 0.2 0.3 0.5 0.5 -0.5 0.5
PARAMS_SE3OFFSET 0 0 0 0 0 0 0 1
VERTEX_SE3:QUAT 0 1 2 3 0.6 0 0 0.8
VERTEX3 1 2 2 2 0.1 0.2 0.3
VERTEX_TRACKXYZ 0 3 2 1
EDGE_SE3:QUAT 0 1 1 0 0 0 0.6 0 0.8 {SIX}
EDGE3 1 2 1 0 0 0.3 -0.4 0.5 {SIX}
EDGE3 0 2 1 0 0 0.3 -0.4 0.5 {SIX}
EDGE_SE3_TRACKXYZ 1 0 0 1 2 3 4 1 0 3 0.5 2
EDGE_SE3_TRACKXYZ 2 1 4 1 2 3 4 1 0 3 0.5 2
EDGE_SE3_PRIOR 1 4 1 1 1 0 0 0.6 0.8 {SIX}
EDGE_SE3_XYZ_PRIOR 2 4 1 1 1 4 1 0 3 0.5 2
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "given.txt").write_text(text)
        return read_g2o(tmp_path / "given.txt", **options)

    return read


def pose_of(numbers):
    if len(numbers) == 3:
        x, y, angle = numbers
        return np.array(
            [[np.cos(angle), -np.sin(angle), x], [np.sin(angle), np.cos(angle), y], [0, 0, 1]]
        )
    if len(numbers) == 7:
        turn = Rotation.from_quat(numbers[3:])
    else:
        turn = Rotation.from_euler("ZYX", numbers[:2:-1])
    return np.vstack([np.column_stack([turn.as_matrix(), numbers[:3]]), [0, 0, 0, 1]])


def symmetric(triangle):
    size = int((2 * len(triangle)) ** 0.5)
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = triangle
    return upper + np.triu(upper, 1).T


def cost_of(text, graph, values):
    poses = dict(zip(graph.ids["poses"], matrices_of(values["poses"]), strict=True))
    points = dict(zip(graph.ids["points"], values["points"], strict=True))
    lines = [(tag, np.array(rest, float)) for tag, *rest in map(str.split, text.splitlines())]
    offsets = {n[0]: pose_of(n[1:]) for tag, n in lines if tag == "PARAMS_SE3OFFSET"}

    def motion(n, fields):
        return log(np.linalg.solve(poses[n[0]] @ pose_of(n[2 : 2 + fields]), poses[n[1]]))

    def polar(n):
        x, y = seen_from(poses[n[0]], points[n[1]])
        return np.array([np.angle((x + 1j * y) * np.exp(-1j * n[2])), np.hypot(x, y) - n[3]])

    def term(tag, n):
        match tag:
            case "EDGE_SE2":
                return motion(n, 3), symmetric(n[5:])
            case "EDGE2" | "EDGE":
                xx, xy, yy, tt, xt, yt = n[5:]
                return motion(n, 3), symmetric([xx, xy, xt, yy, yt, tt])
            case "ODOMETRY":
                return motion(n, 3), np.linalg.inv(symmetric(n[5:]))
            case "EDGE_SE3:QUAT":
                return motion(n, 7), symmetric(n[9:])
            case "EDGE3":
                return np.roll(motion(n, 6), 3), symmetric(n[8:])
            case "EDGE_PRIOR_SE2":
                return log(np.linalg.solve(pose_of(n[1:4]), poses[n[0]])), symmetric(n[4:])
            case "EDGE_SE3_PRIOR":
                sensor = poses[n[0]] @ offsets[n[1]]
                return log(np.linalg.solve(pose_of(n[2:9]), sensor)), symmetric(n[9:])
            case "EDGE_PRIOR_SE2_XY":
                return poses[n[0]][:2, 2] - n[1:3], symmetric(n[3:])
            case "EDGE_SE3_XYZ_PRIOR":
                return poses[n[0]][:3, 3] - n[2:5], symmetric(n[5:])
            case "EDGE_SE2_XY":
                return seen_from(poses[n[0]], points[n[1]]) - n[2:4], symmetric(n[4:])
            case "LANDMARK":
                return seen_from(poses[n[0]], points[n[1]]) - n[2:4], np.linalg.inv(
                    symmetric(n[4:])
                )
            case "EDGE_SE3_TRACKXYZ":
                return seen_from(poses[n[0]] @ offsets[n[2]], points[n[1]]) - n[3:6], symmetric(
                    n[6:]
                )
            case "EDGE_BEARING_SE2_XY":
                return polar(n)[:1], symmetric(n[3:])
            case "BR":
                return polar(n), np.diag(n[4:] ** -2)

    terms = [term(tag, n) for tag, n in lines if not tag.startswith(("VERTEX", "FIX", "PARAMS"))]
    assert len(terms) == sum(map(len, graph.factors))
    return sum(r @ information @ r for r, information in terms) / 2


def assert_reads_back(graph, values, tmp_path, **options):
    write_g2o(tmp_path / "out.g2o", graph, values, **options)
    again, start = read_g2o(tmp_path / "out.g2o", **options)
    assert_allclose(again.cost(start), graph.cost(values), rtol=1e-12)
    return again


@pytest.mark.parametrize("text", [PLANAR, SPATIAL], ids=["planar", "spatial"])
def test_each_record_has_its_cost_and_reads_back(text, read, tmp_path):
    graph, values = read(text, order="rotation_first" if text == SPATIAL else None)
    assert_allclose(graph.cost(values), cost_of(text, graph, values), rtol=1e-12)
    assert graph.solve(values).success
    again = assert_reads_back(graph, values, tmp_path)
    np.testing.assert_equal((again.ids, again.fixed), (graph.ids, graph.fixed))


def test_what_has_no_vertex_starts_at_its_first_measurement(read):
    graph, values = read(PLANAR)
    np.testing.assert_equal(graph.fixed, {"poses": [0], "points": [0]})
    np.testing.assert_equal(graph.ids, {"poses": [0, 1, 2, 3], "points": [7, 8, 9]})
    poses = matrices_of(values["poses"])
    assert_allclose(poses[3], pose_of([2, 1, -1]) @ pose_of([1, 1, 0.5]))
    assert_allclose(seen_from(poses[1], values["points"][1]), [2, 1])
    assert_allclose(seen_from(poses[2], values["points"][2]), [2 * np.cos(-3), 2 * np.sin(-3)])

    rays = f"EDGE_BEARING_SE2_XY 0 5 {np.pi / 4} 1\nEDGE_BEARING_SE2_XY 1 5 {np.pi / 2} 1\n"
    graph, values = read(
        rays + "EDGE_SE2 0 1 2 0 0 1 0 0 1 0 1\nEDGE_PRIOR_SE2 1 7 3 0 1 0 0 1 0 1"
    )
    assert_allclose(values["poses"].unit_complex_xy[:, 2:], [[5, 3], [7, 3]])
    assert_allclose(values["points"], [[7, 5]])


def test_an_order_in_doubt_names_the_option_that_settles_it(read):
    by_rows, edge = "EDGE2 0 1 1 0 0 4 0 0 9 0 25", f"EDGE3 0 1 0 0 0 0 0 0 {SIX}"
    with pytest.raises(ValueError, match=r"line 1: .* order='rows'"):
        read(by_rows)
    with pytest.raises(ValueError, match=r"line 1: .* order='toro'"):
        read("ODOMETRY 0 1 1 0 0 1 0 1 1 0 0")
    with pytest.warns(UserWarning, match="order='rows'"):
        read(edge)
    with pytest.raises(ValueError, match="For EDGE3 use one of"):
        read(edge, order="toro")
    written = symmetric(np.array(SIX.split(), float))
    assert_array_equal(read(edge, order="rows")[0].factors[0].information, [written])
    assert_array_equal(read("EDGE3 0 1 0 0 0 0 0 0")[0].factors[0].information, [np.eye(6)])
    for noise, power in {"information": 1, "covariance": -1, "sqrt_information": 2}.items():
        (factors,) = read(by_rows, order="rows", noise=noise)[0].factors
        assert_allclose(factors.information[0], np.diag(np.array([4.0, 9, 25]) ** power))


def test_a_meaning_in_doubt_and_lines_left_out_are_said(read):
    with pytest.warns(UserWarning, match="noise='covariance'"):
        read("EDGE2 0 1 1 0 0 0.01 0 0.01 0.001 0 0")
    with pytest.warns(UserWarning, match="noise='information' or noise='sqrt_information'"):
        read("ODOMETRY 0 1 1 0 0 100 0 0 100 0 500")
    with pytest.warns(UserWarning, match="1 EQUIV lines"):
        read(PLANAR + "EQUIV 0 1")
    assert list(read(PLANAR + "EQUIV 0 1\nLASER 1", skip=["EQUIV", "LASER"])[1]) == [
        "poses",
        "points",
    ]
    with pytest.raises(ValueError, match="indefinite is 'drop'"):
        read(PLANAR, indefinite="drop")


def test_indefinite_matrices_are_counted_or_clipped(read):
    text = "".join(f"EDGE_SE2 {i} {i + 1} 1 0 0 1 {i} 0 1 0 5\n" for i in range(4))
    with pytest.raises(ValueError, match=r"line 3: .* 2 of the file's 4 .* indefinite='clip'"):
        read(text)
    clipped = read(text, indefinite="clip")[0].factors[0].information
    assert_allclose(clipped[3], [[2, 2, 0], [2, 2, 0], [0, 0, 5]], atol=1e-14)
    assert_array_equal(clipped[0], np.diag([1, 1, 5]))


def test_g2o_weighs_the_vector_part_of_a_quaternion(read, tmp_path):
    vector = np.array([1e-4, -2e-4, 3e-4])
    text = f"VERTEX3 0 0 0 0 0 0 0\nVERTEX_SE3:QUAT 1 2e-4 0 1e-4 {' '.join(map(str, vector))} 1\n"
    graph, poses = read(f"{text}EDGE_SE3:QUAT 0 1 0 0 0 0 0 0 1 {SIX}", rotation_weight="g2o")
    error = np.r_[2e-4, 0, 1e-4, vector]
    expected = error @ symmetric(np.array(SIX.split(), float)) @ error / 2
    assert_allclose(graph.cost(poses), expected, rtol=1e-4)
    assert_reads_back(graph, poses, tmp_path, rotation_weight="g2o")


@pytest.mark.parametrize("dim", [2, 3])
def test_a_graph_made_in_code_is_written_or_refused(dim, tmp_path):
    world, path = World(dim), tmp_path / "out.g2o"
    sightings = world.factors("sighting", sigma=np.arange(1, dim + 1))
    graph = jaxlm.FactorGraph([world.motion(), sightings], fixed={"points": [1]})
    again = assert_reads_back(graph, World(dim, seed=1).truth, tmp_path)
    assert_array_equal(again.ids["points"][again.fixed["points"]], [8])
    for unfit in (world.factors("distance"), world.factors("position"), world.factors("bearing")):
        with pytest.raises(ValueError, match=f"{unfit.residual.__name__} factors .* cannot hold"):
            write_g2o(path, graph.replace(factors=[unfit]), world.truth)
    with pytest.raises(ValueError, match="gives a fixed point the id of a pose"):
        write_g2o(path, graph.replace(ids={"poses": range(7), "points": range(3)}), world.truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "first", "last"),
    [
        ("full2d_0.g2o.gz", 174458.672, 3460.05257),
        ("example.graph.gz", 2239.0727, 279.52416),
        ("sphere2500.txt.gz", 12280979, 1132.9921),
        ("Balbianello.out.gz", 126.92832, 125.1696),
        ("All_Types_3D.g2o.gz", None, None),
        ("victoria_park.txt.gz", None, None),
    ],
)
def test_public_samples_have_their_costs_and_solve(name, first, last, shared, tmp_path):
    path = shared / "data" / "graphs" / "samples" / name
    order = "rotation_first" if "sphere" in name else None
    graph, start = read_bal(path) if ".out" in name else read_g2o(path, order=order)
    sol = graph.solve(start)
    assert sol.success
    if first is None:
        text = gzip.decompress(path.read_bytes()).decode()
        first, last = cost_of(text, graph, start), cost_of(text, graph, sol.x)
    assert_allclose([graph.cost(start), sol.cost], [first, last], rtol=1e-6)
    if ".out" not in name:
        assert_reads_back(graph, sol.x, tmp_path)
