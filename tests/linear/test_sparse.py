import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxlm.linear.factorizations import inverse_factors
from jaxlm.linear.sparse.banded import Banded, direct_solver
from jaxlm.linear.sparse.blocks import Incidence, Kind
from jaxlm.linear.sparse.choice import default_solver
from jaxlm.linear.sparse.cholesky import Direct
from jaxlm.linear.sparse.model import Iterative
from jaxlm.linear.sparse.plan import COMPILED, HOST, Storage
from jaxlm.linear.sparse.schur import Schur


@pytest.mark.parametrize("machine", [HOST, COMPILED], ids=["host", "compiled"])
@given(st.integers(1, 60), st.integers(0, 150), st.integers(1, 6), st.integers(0, 2**31))
def test_each_node_is_eliminated_once_after_all_that_update_it(machine, nodes, edges, block, seed):
    pairs = np.random.default_rng(seed).integers(nodes, size=(edges, 2))
    storage = Storage.of(nodes, pairs, block, machine, np.inf)
    joined, done = np.eye(nodes + 1, dtype=bool), np.arange(nodes + 1) == nodes
    joined[*pairs.T] = joined[*pairs.T[::-1]] = True
    for stage in storage.plan().stages:
        for step in zip(stage.pivots, stage.boundary, strict=True):
            assert not set(step[0].ravel()) & set(step[1].ravel()) - {nodes}
            for pivots, boundary in zip(*step, strict=True):
                pivots, boundary = pivots[pivots < nodes], boundary[boundary < nodes]
                assert not done[pivots].any() and not done[boundary].any()
                done[pivots] = True
                assert set(np.flatnonzero(joined[pivots].any(0) & ~done)) <= set(boundary)
                joined[np.ix_(boundary, boundary)] = True
    assert done.all()


@given(st.integers(1, 60), st.integers(0, 150), st.integers(0, 2**31))
def test_a_sweep_reads_each_row_only_once_it_is_complete(nodes, edges, seed):
    pairs = np.random.default_rng(seed).integers(nodes, size=(edges, 2))
    storage = Storage.of(nodes, pairs, 2, COMPILED, np.inf)
    sweep, k, r = storage.plan().sweep, storage.fronts.pivots, storage.fronts.boundaries
    is_real, was_read = sweep.targets < 2 * nodes, np.zeros(2 * nodes, bool)
    for sources, targets, real in zip(sweep.sources, sweep.targets, is_real, strict=True):
        was_read[sources[real]] = True
        assert not was_read[targets[real]].any()
    assert was_read[:nodes].all()
    assert len(set(sweep.blocks[is_real])) == is_real.sum() == (k * (k + 1) // 2 + k * r).sum()


def mesh(side):
    index = np.arange(side**2).reshape(side, side)
    ends = [np.r_[index[part].ravel(), index.T[part].ravel()] for part in (np.s_[1:], np.s_[:-1])]
    return Incidence((tuple(ends),), ((0, 0),), (Kind(side**2, 3),))


def test_stages_stay_few_as_a_graph_grows():
    assert len(Direct.of(mesh(100), COMPILED, np.inf).plan.stages) < 9


def test_the_solver_follows_the_structure():
    seen = np.indices((5, 40)).reshape(2, -1)
    bundle = Incidence((seen,), ((0, 1),), (Kind(5, 9), Kind(40, 3)))
    assert isinstance(default_solver(bundle, HOST), Schur)
    assert isinstance(default_solver(mesh(10), HOST), Banded)
    assert isinstance(default_solver(mesh(10), COMPILED), Direct)
    assert isinstance(default_solver(mesh(10), HOST, largest_factor=1000), Iterative)


@pytest.mark.parametrize("name", ["cholesky", "schur"])
def test_the_solution_is_that_of_the_dense_system(name, driver):
    rng = np.random.default_rng(0)
    kinds, joins = (Kind(40, 4), Kind(90, 3), Kind(3, 7)), ((0, 0), (2, 1, 0), (1,))
    indices = [[rng.integers(kinds[k].variables, size=120) for k in join] for join in joins]
    incidence, starts = Incidence(indices, joins, kinds), [0, 160, 430]
    jacobians = [rng.normal(size=(120, 2, sum(kinds[k].dim for k in join))) for join in joins]
    dense = np.zeros((3, 120, 451, 2))
    for group, jacobian in enumerate(jacobians):
        for kind, chosen, columns in incidence.slots(group):
            places = starts[kind] + kinds[kind].dim * chosen[:, None] + range(kinds[kind].dim)
            dense[group, np.arange(120)[:, None], places] += jacobian[..., columns].swapaxes(1, 2)
    shift, right = rng.uniform(0.1, 1, 451), rng.normal(size=451)
    expected = np.linalg.solve(np.tensordot(dense, dense, [(0, 1, 3)] * 2) + np.diag(shift), right)

    solve = driver(lambda solver, i, j, shift, right: solver.inverse(i, j, shift)(right))
    machine, largest = COMPILED if driver is jax.jit else HOST, 10**6
    found = solve(
        Schur.of(incidence, 1, machine, largest)
        if name == "schur"
        else Direct.of(incidence, machine, largest),
        incidence,
        jacobians,
        shift,
        right,
    )
    assert_allclose(found, expected, atol=1e-11)


def chain(length, hubs, dim=1, seed=0):
    """Each factor joins three neighbours and all hubs. The variables are numbered at random."""
    names = np.random.default_rng(seed).permutation(length + hubs)
    links = [names[start : start + length - 2] for start in range(3)]
    slots = (*links, *(np.full(length - 2, hub) for hub in names[length:]))
    return Incidence((slots,), ((0,) * len(slots),), (Kind(length + hubs, dim),))


def test_only_a_chain_on_the_host_is_a_band():
    band = direct_solver(chain(2000, hubs=3), HOST, np.inf)
    assert (band.width, band.hubs) == (3, 3)
    assert isinstance(direct_solver(chain(2000, hubs=3), COMPILED, np.inf), Direct)
    assert isinstance(direct_solver(mesh(50), HOST, np.inf), Direct)
    assert direct_solver(chain(2000, hubs=3), HOST, max_entries=5000) is None


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("length, hubs, dim", [(3, 0, 1), (40, 1, 3), (300, 2, 1), (150, 1, 2)])
def test_a_bordered_band_is_solved_as_the_dense_system_is(length, hubs, dim, dtype):
    incidence, rng, size = chain(length, hubs, dim), np.random.default_rng(1), (length + hubs) * dim
    # A factor may also take one variable twice.
    twice = (np.array([1]), np.array([1]))
    incidence = Incidence(
        (*incidence.indices, twice), (*incidence.slot_kinds, (0, 0)), incidence.kinds
    )
    shapes = [(len(slots[0]), 2, len(slots) * dim) for slots in incidence.indices]
    jacobians = [rng.normal(size=shape).astype(dtype) for shape in shapes]
    shift, right = rng.uniform(0.5, 1, (2, size)).astype(dtype)
    matrix = np.diag(shift) + [incidence.normal(jacobians, unit) for unit in np.eye(size)]
    expected, tolerance = np.linalg.solve(matrix, right), 300 * np.finfo(dtype).eps

    band = Banded.of(incidence, np.inf)
    factor = band.factorize(incidence, jacobians, shift)
    found = band.inverse_from(incidence, factor)(right)
    assert found.dtype == dtype
    assert_allclose(found, expected, atol=tolerance)
    assert_allclose(band.dual_norm(incidence, factor, right) ** 2, right @ expected, tolerance)
    for coordinate in band.order[[0, -1]]:
        indefinite = np.where(np.arange(size) == coordinate, -1e6, shift)
        assert np.isnan(band.inverse(incidence, jacobians, indefinite)(right)).all()


def test_a_node_that_all_others_touch_is_eliminated_last():
    spokes = np.arange(1, 500)[:, None] * [0, 1]
    storage = Storage.of(500, np.vstack([spokes, spokes[1:, 1:] - [0, 1]]), 1, HOST, np.inf)
    assert storage.fronts.rank[0] == 499
    assert storage.fronts.boundaries.max() <= 3


@given(st.integers(1, 9), st.integers(1, 140))
def test_the_inverse_factors_of_a_stack_whiten_it(count, size):
    roots = np.random.default_rng(size).normal(size=(count, size, 2 * size))
    matrices = roots @ roots.mT
    inverses = inverse_factors(np.tril(matrices))
    assert_allclose(inverses, np.linalg.inv(np.linalg.cholesky(matrices)), atol=1e-12)
    matrices[-1, -1, -1] = -1
    assert np.isnan(inverse_factors(matrices)[-1, -1, -1])
