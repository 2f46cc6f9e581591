import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]


def test_the_demo_agrees_with_scipy(tmp_path, capsys):
    from examples import deep_field

    deep_field.main(tmp_path / "field.png")
    assert "fits a second" in capsys.readouterr().out
    assert (tmp_path / "field.png").stat().st_size > 10_000

    cutouts, model = deep_field.find_sources()[2], deep_field.MODEL
    result = deep_field.fit_sources(cutouts)
    assert len(cutouts) > 1000
    assert result.success.mean() > 0.99
    bounds = [
        [side.get(name, end) for name in model.names]
        for side, end in zip(deep_field.BOUNDS, (-np.inf, np.inf), strict=True)
    ]
    for i in range(0, len(cutouts), 40):
        params, errors = (
            [side[k][i] for k in model.names] for side in (result.params, result.stderr)
        )
        best, plain = (
            scipy.optimize.least_squares(
                lambda p, i=i: np.ravel(model(deep_field.GRID, *p) - cutouts[i]),
                start,
                bounds=bounds,
                xtol=1e-14,
                ftol=1e-14,
                gtol=1e-14,
            )
            for start in (np.float64(params), [0.5, 0, 0, 1.6, 1.4, 0.1, 0.1])
        )
        # The demo fits in float32, and SciPy in float64.
        assert_allclose(result.cost[i], best.cost, rtol=1e-5)
        assert (np.abs(params - best.x) <= 0.01 * np.array(errors) + 1e-6).all()
        assert result.cost[i] <= plain.cost * (1 + 1e-5)


def test_learned_weights_lower_the_held_out_error():
    from examples import learn_weights

    before, after, distrusted = learn_weights.main()
    assert after < before / 4
    assert_array_equal(distrusted, learn_weights.GLITCHY)


def test_a_network_learns_through_a_pose_solve_which_matches_to_trust():
    from examples import learn_matches

    errors = learn_matches.main(scenes=64, with_peer=False)["jaxlm"]
    assert np.mean(errors[-10:]) < errors[0] / 5


def test_the_network_fits_better_than_with_adam_or_lbfgs(tmp_path):
    from examples import train_network

    losses = train_network.main(tmp_path / "loss.png")
    assert losses["jaxlm"] < min(losses["Adam"], losses["L-BFGS"], 1e-6)
    assert (tmp_path / "loss.png").exists()


def test_the_pose_graph_example_finds_the_false_closures(tmp_path):
    from examples import pose_graph

    solution, distrusted = pose_graph.main(output=tmp_path / "graph.png")
    _, odometry, truth = pose_graph.generate(false_closures=20)
    before, after = (
        np.abs(poses.unit_complex_xy - truth.unit_complex_xy).max()
        for poses in (odometry, solution.x)
    )
    assert solution.success
    assert_array_equal(np.flatnonzero(distrusted[::-1]), range(20))
    assert after < before / 3
    assert (tmp_path / "graph.png").stat().st_size > 10_000


def test_multiple_shooting_recovers_a_chaotic_path(tmp_path):
    from examples import multiple_shooting

    sol, truth = multiple_shooting.main(tmp_path / "path.png")
    assert sol.success
    assert_allclose(sol.x["constants"], multiple_shooting.CONSTANTS, rtol=0.01)
    assert np.sqrt(np.mean((sol.aux - truth) ** 2)) < multiple_shooting.NOISE / 4
    assert (tmp_path / "path.png").stat().st_size > 10_000


def test_the_growing_map_finds_each_landmark_once_within_its_ellipse(tmp_path, compilations):
    from examples import growing_map

    found, marks = growing_map.main(tmp_path / "map.png")
    assert not compilations
    gaps = found.points[:, None] - marks[None]
    nearest = np.linalg.norm(gaps, axis=2).argmin(1)
    assert sorted(nearest) == list(range(len(marks)))
    errors, covariances = (
        found.points - marks[nearest],
        found.graph.marginals(found.values)["points"],
    )
    assert np.einsum("ni,nij,nj->n", errors, np.linalg.inv(covariances), errors).max() < 16
    assert (tmp_path / "map.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    "page", ["README.md", *sorted(f"docs/{p.name}" for p in ROOT.glob("docs/*.md"))]
)
def test_the_code_in_the_docs_runs_and_its_links_hold(page):
    text, names = (ROOT / page).read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    for target in re.findall(r"\]\(([^):#]+)[)#]", text):
        assert ((ROOT / page).parent / target).exists(), target


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_as_it_ran(path):
    cells = [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    # Warnings and tracebacks hold the paths of the machine that ran it.
    assert not any(o["output_type"] == "error" or o.get("name") == "stderr" for o in outputs)
