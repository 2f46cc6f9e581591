import bz2
import gzip

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from jaxlm.io import read_bal, read_g2o, write_g2o

UNIT = " ".join(map(str, np.eye(6)[np.triu_indices(6)]))
PLANE = """\
VERTEX_SE2 30 1 1 1.5
VERTEX_SE2 4 0 0 0
VERTEX_SE2 9 1 0 0.25
EDGE_SE2 4 9 1 0 0.25 4 1 0 3 0 2
EDGE_SE2 30 9 -1 0 -1.5 1 0 0 1 0 1
EDGE_SE2 4 9 1.5 0 0 1 1 0 1 0 0
FIX 9
"""
SPACE = f"""\
VERTEX_SE3:QUAT 18446744073709551615 1 2 3 0 0 0 2
VERTEX_SE3:QUAT 7 0 0 0 0.6 0 0 0.8
EDGE_SE3:QUAT 7 18446744073709551615 1 2 3 0 0.6 0 0.8 {UNIT}
"""
BAL = "2 1 2\n0 0 25 49\n1 0 -3 1e1\n" + "".join(f"{i}.5\n" for i in range(21))
BUNDLER = (
    "# Bundle file v0.3\n2 1\n100 0.5 0\n0 -1 0\n1 0 0\n0 0 1\n0 0 -3\n"
    + "0 0 0\n" * 5
    + "2 -1 -1\n255 0 9\n1 0 7 25 49\n"
)

FORMS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "bare utf-16": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "tabs": lambda text: text.replace(" ", "\t ").strip().encode(),
    "comments": lambda text: ("# Hähnel\n\n" + text.replace("\n", " # é\n \n")).encode("latin-1"),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
}


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "given.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-15, rtol=1e-15), found, expected)


def test_a_planar_file_is_read_in_the_order_of_its_ids(file):
    graph, poses = read_g2o(file(PLANE))
    assert_array_equal(graph.ids, [4, 9, 30])
    assert_array_equal(graph.fixed, [1])
    assert_array_equal(graph.factors[0].indices, [[0, 1], [2, 1], [0, 1]])
    assert_array_equal(graph.factors[0].information[0], [[4, 1, 0], [1, 3, 0], [0, 0, 2]])
    assert_allclose(poses.unit_complex_xy[2], [np.cos(1.5), np.sin(1.5), 1, 1], rtol=1e-15)


def test_quaternions_are_normalised_and_long_ids_kept(file):
    graph, poses = read_g2o(file(SPACE))
    assert graph.ids.tolist() == [7, 2**64 - 1]
    assert_allclose(poses.wxyz_xyz, [[0.8, 0.6, 0, 0, 0, 0, 0], [1, 0, 0, 0, 1, 2, 3]])


def test_a_singular_information_matrix_is_used_as_written(file):
    graph, poses = read_g2o(file("VERTEX_SE2 0 0 0 0\nEDGE_SE2 0 0 1 2 0 1 1 0 1 0 0"))
    assert_allclose(graph.cost(poses), 4.5)


def test_without_vertices_the_start_follows_the_odometry(file):
    edges = ["0 2 9 9 0", f"0 1 1 0 {np.pi / 2}", "2 1 -2 0 0", "7 8 0 3 0"]
    _, poses = read_g2o(file("".join(f"EDGE_SE2 {edge} 1 0 0 1 0 1\n" for edge in edges)))
    assert_allclose(poses.unit_complex_xy[:, 2:], [[0, 0], [1, 0], [1, 2], [0, 0], [0, 3]])


def test_a_bundle_file_is_read(file):
    graph, values = read_bal(file(BAL))
    assert_array_equal(graph.factors[0].indices, [[0, 0], [1, 0]])
    assert_array_equal(graph.factors[0].data[0], [[25, 49], [-3, 10]])
    assert_array_equal(values["cameras"][1], np.arange(9, 18) + 0.5)
    assert_array_equal(values["points"], [[18.5, 19.5, 20.5]])


def test_a_bundler_file_is_read_with_its_unplaced_camera(file):
    graph, values = read_bal(file(BUNDLER))
    assert_allclose(values["cameras"], [[0, 0, np.pi / 2, 0, 0, -3, 100, 0.5, 0], np.zeros(9)])
    pixel = 100 * (1 + 0.5 * 5 / 16) * np.array([0.25, 0.5])
    assert_allclose(graph.cost(values), np.sum((pixel - [25, 49]) ** 2) / 2)
    assert graph.solve(values).success


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("read", "text"), [(read_g2o, PLANE), (read_bal, BAL)], ids=["g2o", "bal"])
def test_files_as_users_have_them_read_as_clean_ones(read, text, form, file):
    assert_same(read(file(FORMS[form](text))), read(file(text)))


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (read_g2o, "", "line 1: the file holds no vertex"),
        (read_g2o, PLANE + "\nEDGE_SE2 4 9 1 0", "line 9: EDGE_SE2 has 11 fields"),
        (read_g2o, PLANE.replace("1 1.5", "1 1,5"), "line 1: '1,5' is not a finite number"),
        (read_g2o, PLANE.replace("0.25\n", "nan\n"), "line 3: 'nan' is not a finite"),
        (read_g2o, PLANE.replace("SE2 4 0", "SE2 4.5 0"), "line 2: '4.5' is not an integer"),
        (read_g2o, PLANE + "VERTEX_CAM 1", "line 8: the record 'VERTEX_CAM' is unknown"),
        (read_g2o, PLANE.lower(), "line 1: write 'vertex_se2' as VERTEX_SE2"),
        (read_g2o, PLANE.replace(" ", ";"), "line 1: write .* as VERTEX_SE2, with spaces"),
        (read_g2o, '"FIX" 9', "line 1: write .* as FIX"),
        (read_g2o, PLANE.replace("4 1 0 3", "4 9 0 3"), "line 4: the information matrix"),
        (read_g2o, PLANE + "VERTEX_SE2 4 1 1 1", "line 8: vertex 4 was already given on line 2"),
        (read_g2o, PLANE + "VERTEX_XY 1 0 0\nEDGE_PRIOR_SE2_XY 1 0 0 1 0 1", "line 9: .* vertex 1"),
        (read_g2o, PLANE + "BR 4 1 0 1 0.1 0", "line 8: a deviation must be positive"),
        (read_g2o, PLANE + "BR 4 1 0 1 0.1 1e-200", "line 8: the information overflows"),
        (read_g2o, PLANE + "LANDMARK 4 1 0 1 1 2 1", "line 8: LANDMARK is read as a covariance"),
        (read_g2o, SPACE + "EDGE_SE3_TRACKXYZ 7 1 5 0 0 0 1 0 0 1 0 1", "line 4: .* no offset 5"),
        (read_g2o, f"EDGE3 0 1 0 0 0 0 0 0 {UNIT}\nEDGE3 1 2 0 0 0 0 0 0", "line 2: EDGE3 has 29"),
        (read_g2o, BAL, "line 1: .* use read_bal"),
        (read_g2o, "VERTEX_XY 1 0 0", "line 1: the file holds no pose"),
        (read_g2o, PLANE + "FIX 4 5", "line 8: there is no vertex 5"),
        (read_g2o, PLANE + SPACE, "line 8: VERTEX_SE3:QUAT follows records of SE2"),
        (read_g2o, SPACE.replace("0 0 0 2", "0 0 0 0"), "line 1: the quaternion is zero"),
        (read_g2o, gzip.compress(PLANE.encode(), mtime=0)[:-20], "line 1: the archive is damaged"),
        (read_bal, "2", "line 1: the header must be"),
        (read_bal, BUNDLER.replace("2 1\n", "2 2\n", 1), "line 15: the file ends here"),
        (read_bal, BUNDLER.replace("1 0 7 ", "2 0 7 "), "line 15: 2 views need 8 fields"),
        (read_bal, BUNDLER.replace("1 0 7 ", "1 1 7 "), "line 15: camera 1 is all zeros"),
        (read_bal, BUNDLER.replace("0 -1 0", "0 1 0"), "line 4: .* no rotation matrix"),
        (read_bal, BUNDLER + "1 2 3", "line 16: the file goes on"),
        (read_bal, BAL.replace("2 1 2", "2 2000000000 2"), "line 24: the file ends here"),
        (read_bal, BAL.replace("2 1 2", "2 1 2000000000"), "line 4: an observation has 4"),
        (read_bal, BAL + "1", "line 25: the file goes on"),
        (read_bal, BAL.replace("1 0 -3", "2 0 -3"), "line 3: there is no camera 2"),
        (read_bal, BAL.replace("\n3.5", "\n3_5"), "line 7: '3_5' is not a finite number"),
    ],
    ids=lambda value: value if isinstance(value, str) and value.startswith("line") else "",
)
def test_a_fault_names_the_file_and_the_line(read, content, message, file):
    with pytest.raises(ValueError, match=rf"given\.txt, {message}"):
        read(file(content))


def test_a_file_that_unpacks_past_the_limit_is_refused(file):
    path = file(gzip.compress((PLANE + " " * 300_000).encode()))
    with pytest.raises(ValueError, match="max_bytes=100000"):
        read_g2o(path, max_bytes=100_000)
    assert len(read_g2o(path)[0].ids) == 3


@pytest.mark.parametrize("name", ["out.g2o", "out.g2o.gz", "out.bz2"])
@pytest.mark.parametrize("text", [PLANE, SPACE], ids=["SE2", "SE3"])
def test_what_is_written_reads_back(text, name, file, tmp_path):
    given = read_g2o(file(text))
    write_g2o(tmp_path / name, *given)
    assert (tmp_path / name).read_bytes().startswith(b"VERTEX") == name.endswith("g2o")
    assert_same(read_g2o(tmp_path / name), given)


def test_a_failed_write_leaves_the_old_file(file, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space")

    path = file(PLANE)
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        write_g2o(path, *read_g2o(path))
    assert path.read_text() == PLANE
    assert list(tmp_path.iterdir()) == [path]


def test_factors_that_the_format_cannot_hold_are_refused(file, tmp_path):
    graph, poses = read_g2o(file(PLANE))
    prior = jaxlm.Factors(lambda pose: pose.log(), [0])
    with pytest.raises(ValueError, match="g2o cannot hold"):
        write_g2o(tmp_path / "out.g2o", graph.replace(factors=[*graph.factors, prior]), poses)


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("noisyToyGraph.txt", 0.3916610204),
        ("pose2example.txt", 3.430096485),
        ("toyExample.g2o", 2090.324648),
        ("pose3example.txt", 64941.32289),
        ("pose3example-offdiagonal.txt", 0),
        ("dubrovnik-3-7-pre.txt", 2764.219984),
    ],
)
def test_public_samples_have_their_listed_costs(name, cost, shared):
    read = read_bal if "pre" in name else read_g2o
    graph, values = read(shared / "data" / "graphs" / "samples" / name)
    assert_allclose(graph.cost(values), cost, rtol=1e-9, atol=1e-20)


@pytest.mark.parametrize(
    "filler", [b"\n", b"#\n", b" " * 999 + b"\n"], ids=["blank", "#", "spaces"]
)
def test_an_archive_of_nothing_is_refused_long_before_its_end(filler, tmp_path):
    lines = 10**6 // len(filler)
    (path := tmp_path / "nothing.gz").write_bytes(gzip.compress(filler * lines) * 200)
    with pytest.raises(ValueError, match="blanks and comments") as refusal:
        read_g2o(path)
    assert int(str(refusal.value).split("line ")[-1].split(":")[0]) < 40 * lines


@pytest.mark.parametrize(
    ("line", "fault", "latest"),
    [
        (b"FIX 0\n", "few vertices and edges", 300_000),
        (b"NOTE\n", "few vertices and edges", 1_100_000),
        (b"VERTEX_SE2 0 0 0 0\n", "already given", 2),
        (b"EDGE_SE3:QUAT 0 1" + b" 0" * 28 + b"\n", "quaternion is zero", 1),
    ],
    ids=["FIX", "skipped", "one vertex", "no rotation"],
)
def test_an_archive_of_useless_records_is_refused_before_its_damaged_end(
    line, fault, latest, tmp_path
):
    path = tmp_path / "useless.gz"
    path.write_bytes((gzip.compress(line * (10**6 // len(line))) * 8)[:-9])
    with pytest.raises(ValueError, match=fault) as refusal:
        read_g2o(path, skip=["NOTE"])
    assert int(str(refusal.value).split(", line ")[1].split(":")[0]) <= latest
