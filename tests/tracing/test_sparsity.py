"""Patterns found from a jaxpr, against the dense Jacobians that autodiff gives at random points."""

import re
import tracemalloc
from functools import partial

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.experimental import sparse

from jaxlm.manifolds.point import Point, Slot
from jaxlm.problems.objective import Objective
from jaxlm.tracing.sparsity import find_pattern
from jaxlm.tracing.traced import trace

pytestmark = pytest.mark.usefixtures("x64")

N = 24
INDEX = np.array([3, 3, 0, 23, 7, 11, -2, 5])
BAND = np.eye(N) - 2 * np.eye(N, k=1) + np.eye(N, k=-3)
CROSS = np.array([[0, 1.0, 0], [0, -2, 1], [0, 0, 0]])


def find(function, size=N, data=(), max_entries=10**7):
    """For a function of the unknowns, and then of the data."""
    step = jax.ShapeDtypeStruct((size,), float)
    return find_pattern(
        lambda step, point, data: flat(function(point + step, *data)), step, step, data, max_entries
    )


def flat(tree):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def nonzeros(function, size=N, points=1, differentiate=jax.jacfwd):
    """Where the Jacobian is not zero, at any of some random points."""
    jacobian = jax.jit(differentiate(lambda x: flat(function(x))))
    xs = np.random.default_rng(0).normal(size=(points, size))
    return np.any([np.abs(np.asarray(jacobian(x))) > 1e-200 for x in xs], 0)


def assert_pattern(found, expected):
    assert found.pattern.dtype == bool and found.pattern.has_canonical_format
    assert found.pattern.shape == expected.shape
    assert (found.pattern != scipy.sparse.csr_array(expected, dtype=bool)).nnz == 0


def blocks(x):
    """Positive definite matrices of 2 × 2, from four unknowns each."""
    a = x.reshape(-1, 2, 2)
    return a @ a.mT + jnp.eye(2)[None]


def some_index(x, count):
    return jnp.floor(1e3 * jnp.abs(x)).astype(int) % count


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda x, t: (straight_through(*x), t[0] + jnp.roll(t[0], 1) * x[0][::-1]))


@jax.custom_jvp
def linear_in_its_rule(x):
    return x[::-1]


linear_in_its_rule.defjvp(lambda x, t: (linear_in_its_rule(*x), linear_in_its_rule(*t)))


@jax.custom_vjp
def shifted_backwards(x):
    return 2 * x


shifted_backwards.defvjp(lambda x: (2 * x, x), lambda x, c: (jnp.roll(c, 2) * jnp.cos(x),))


def convolved(x, kernel, **options):
    options = {"window_strides": (1, 1), "padding": "SAME"} | options
    return lax.conv_general_dilated(x, kernel, **options)


def delayed(carry, x):
    return (x, carry[0]), x * carry[1]


def integrated(state, rate, steps):
    def turn(state, t):
        return state + 0.1 * rate * jnp.sin(jnp.roll(state, 1) + t), None

    return lax.scan(turn, state, jnp.arange(steps) * 0.1)[0]


def filled(x):
    def turn(i, r):
        return r.at[i].set(x[i + 1] - x[i] ** 2).at[i].add(x[0])

    return lax.fori_loop(0, len(x) - 1, turn, jnp.zeros(len(x) - 1))


# Each of these is to give exactly the entries that are nonzero somewhere.
EXACT = {
    "elementwise": lambda x: jax.nn.softplus(x) * jnp.hypot(x, x[::-1]) + jax.scipy.special.i0e(x),
    "no slope": lambda x: x * jnp.floor(x[::-1] + 9) + lax.stop_gradient(x.sum()) + (x[0] > 0),
    "constant": lambda x: jnp.ones(3),
    "moves": lambda x: (
        jnp.roll(x.reshape(4, 6).T, 2, 0) * jnp.tile(x[:2], (6, 2)),
        jnp.stack(jnp.split(x, 3)[::-1], 1),
        jnp.unstack(x.reshape(2, 12), axis=1)[3],
        lax.reshape(x.reshape(4, 6), (24,), (1, 0))[1::5],
        jnp.repeat(x[:3], np.array([1, 0, 2])),
    ),
    "pads": lambda x: (
        lax.pad(x.reshape(4, 6), x[0], [(1, -2, 1), (-1, 2, 2)]),
        jnp.pad(x, 2, "reflect"),
        jnp.pad(x, 1),
    ),
    "masks": lambda x: (
        jnp.where(jnp.arange(N) % 5 == 0, x.sum(), x),
        (jnp.arange(N) == 3) * x.sum() + x,
        jnp.where(x > 0, x, x[::-1]),
        (BAND * x[None]).sum(1),
    ),
    "gathers": lambda x: (
        x[INDEX],
        x.reshape(4, 6)[INDEX % 4, 1:3],
        x.at[INDEX + 20].get(mode="fill", fill_value=0),
        x.at[INDEX + 20].get(mode="clip"),
        jnp.take_along_axis(x.reshape(8, 3), INDEX[:, None] % 3, 1),
        x[jnp.argsort(jnp.asarray(INDEX)) // 2],
    ),
    "unknown gathers": lambda x: (
        jnp.take_along_axis(x.reshape(8, 3), some_index(x[:8, None], 3), 1),
        x.reshape(8, 3)[jnp.arange(8), some_index(x[:8], 3)],
        x.reshape(4, 6)[some_index(x[0], 4)],
        jax.vmap(lambda row: row[some_index(row[0], 3)])(x.reshape(8, 3)),
    ),
    "scatters": lambda x: (
        x.at[INDEX[1:]].set(x[:7] ** 2),
        x.at[INDEX + 10].add(x[:8]),
        x.at[INDEX + 10].add(x[:8], mode="clip"),
        x.reshape(4, 6).at[1:3, 2].mul(x[:2], unique_indices=True),
        x.at[::2].set(0.0),
        jax.ops.segment_sum(x, np.arange(N) // 5, 6),
    ),
    "unknown scatters": lambda x: (
        x.reshape(4, 6).at[some_index(x[0], 4)].set(x[:6]),
        jax.vmap(lambda row: row.at[some_index(row[0], 3)].add(row[1]))(x.reshape(8, 3)),
    ),
    "dynamic slices": lambda x: (
        lax.dynamic_slice(x.reshape(4, 6), (3, 1), (2, 2)),
        lax.dynamic_update_slice(x, x[:3] * x[3], (22,)),
        lax.dynamic_update_slice(x.reshape(3, 8), x[None, :2], (some_index(x[0], 3), jnp.int64(1))),
    ),
    "interpolation": lambda x: jnp.interp(np.linspace(0.01, 0.99, 7), jnp.linspace(0, 1, N), x),
    "reductions": lambda x: (
        x.reshape(2, 3, 4).sum((0, 2)),
        x.reshape(8, 3).max(1),
        x.reshape(8, 3).prod(0),
        x.var(),
    ),
    "cumulative": lambda x: (jnp.cumsum(x), lax.cumprod(x.reshape(4, 6), 1, reverse=True)),
    "windows": lambda x: (
        lax.reduce_window(x.reshape(4, 6), 0.0, lax.add, (2, 3), (1, 2), "SAME"),
        lax.reduce_window(x, 0.0, lax.add, (2,), (1,), [(1, 2)], (2,), (3,)),
        lax.reduce_window(x, -np.inf, lax.max, (2,), (2,), "VALID"),
    ),
    "convolutions": lambda x: (
        jnp.convolve(x, np.array([1.0, -2, 1]), "same"),
        jnp.convolve(x[3:], x[:3], "valid"),
        convolved(x.reshape(1, 1, 4, 6), CROSS[None, None]),
        convolved(x.reshape(1, 2, 3, 4), np.ones((4, 1, 2, 2)), feature_group_count=2),
        convolved(
            x.reshape(2, 2, 3, 2),
            np.ones((2, 1, 2, 3)),
            window_strides=(1, 2),
            padding=[(1, 0), (-1, 2)],
            lhs_dilation=(1, 2),
            rhs_dilation=(2, 1),
            dimension_numbers=("NHWC", "HWIO", "CNHW"),
        ),
    ),
    "products": lambda x: (
        BAND @ x,
        x @ (jnp.eye(N) + jnp.diag(jnp.ones(N - 1), 1)),
        BAND[:5, :4] @ x.reshape(4, 6),
        x.reshape(6, 4) @ BAND[:4, :5],
        x.reshape(4, 2, 3) @ x[::-1].reshape(4, 3, 2),
        jnp.einsum("kbj,ikb->bij", np.stack([CROSS, CROSS.T], 1), x.reshape(4, 3, 2)),
        jnp.outer(x[:2], x[2:5]),
    ),
    "sparse products": lambda x: (
        sparse.BCOO.fromdense(BAND, nse=80) @ x,
        x.reshape(6, 4) @ sparse.BCOO.fromdense(BAND[:4, :5], nse=9),
        sparse.BCSR.from_scipy_sparse(scipy.sparse.csr_array(BAND[:5, :4])) @ x.reshape(4, 6),
        sparse.BCOO((x[:4], INDEX.reshape(4, 2) % 5), shape=(5, 5)) @ x[5:10],
    ),
    "factorizations": lambda x: (
        jnp.linalg.cholesky(blocks(x))[:, 1, 1],
        jnp.linalg.solve(blocks(x), x[::-2].reshape(6, 2, 1)),
        jnp.linalg.inv(blocks(x)),
        jnp.linalg.svd(x.reshape(4, 3, 2), compute_uv=False),
        jnp.linalg.eigh(blocks(x))[0],
    ),
    "along an axis": lambda x: (
        jnp.abs(jnp.fft.rfft(x.reshape(4, 6))),
        jnp.sort(x.reshape(12, 2), 1),
        lax.top_k(x.reshape(8, 3), 1)[0],
    ),
    "complex": lambda x: jnp.exp(x[::2] + 1j * x[1::2]).imag,
    "calls": lambda x: jax.checkpoint(lambda x, i: jax.jit(jnp.sin)(x)[i + 1])(x, INDEX % 5),
    "custom jvp": lambda x: (straight_through(x), linear_in_its_rule(x)),
    "branches": lambda x: (
        lax.cond(x[0] > 0, jnp.flip, jnp.sin, x),
        lax.switch(jnp.int32(1), [jnp.cumsum, jnp.flip, jnp.sin], x),
    ),
    "map": lambda x: lax.map(lambda a: a[0] * a[1] * x[0], x.reshape(12, 2)),
    "map of indices": lambda x: (lax.map(lambda i: x[i], INDEX), lax.map(lambda a: a @ x, BAND)),
    "counter": lambda x: [
        lax.scan(lambda i, _, f=advance: (f(i), x[i] * x[i + 1]), 1, length=10, reverse=reverse)[1]
        for advance in (lambda i: i + 2, lambda i: 3 * i % 17)
        for reverse in (False, True)
    ],
    "delay": lambda x: [lax.scan(delayed, (x[5], x[6]), x, reverse=r) for r in (False, True)],
    "short sum": lambda x: lax.scan(lambda c, a: (c + a, c), x[:4], x.reshape(6, 4), reverse=True),
    "long sum": lambda x: lax.scan(lambda c, a: (c + a, a**2), 0.0, x),
    "shooting": lambda x: jax.vmap(partial(integrated, rate=x[0], steps=30))(x.reshape(8, 3)),
    "spreading": lambda x: integrated(x, 5.0, 10),
    "filling": filled,
    "in place": lambda x: lax.fori_loop(0, 11, lambda i, x: x.at[2 * i].add(x[2 * i + 2]), x),
    "nested loops": lambda x: lax.map(lambda i: filled(lax.dynamic_slice(x, [i], [4])), INDEX),
    "gradient": jax.grad(lambda x: (jax.nn.softplus(jnp.diff(x)) ** 2).sum()),
    "integer division": lambda x: [
        x[divide(jnp.arange(-4, 5), jnp.array([3, -2, 0] * 3))] for divide in (lax.div, lax.rem)
    ],
    "random indices": lambda x: x[jax.random.permutation(jax.random.key(0), N)[:5]],
    "empty": lambda x: (x[INDEX[:0]], x[:0] @ x[:0], lax.scan(delayed, (x[0], x[1]), x[:0])),
    "while": lambda x: lax.while_loop(
        lambda c: c[0] < 5, lambda c: (c[0] + 1, c[1] * x[0] + jnp.roll(c[1], 8)), (0, x)
    )[1],
}


@pytest.mark.parametrize("name", EXACT)
def test_the_pattern_is_that_of_the_jacobian(name):
    assert_pattern(find(EXACT[name]), nonzeros(EXACT[name], points=60))


def test_a_custom_vjp_has_the_pattern_of_its_rule():
    assert_pattern(find(shifted_backwards), nonzeros(shifted_backwards, differentiate=jax.jacrev))


def random_function(rng, depth):
    """A random function from two vectors of N to one, which may hold others up to this depth."""
    shape = [(4, 6), (2, 12), (8, 3), (12, 2)][rng.integers(4)]
    axis, shift, turns = int(rng.integers(2)), int(rng.integers(1, N)), [2, 11][rng.integers(2)]
    index, few = rng.integers(-4, N + 4, N), rng.integers(-4, N + 4, 5)
    mask, reverse = rng.random(N) < rng.random(), bool(rng.integers(2))
    matrix = rng.normal(size=(N, N)) * (rng.random((N, N)) < 0.06)
    kernel, mode = rng.normal(size=5) * (rng.random(5) < 0.4), ["clip", "drop"][axis]

    def along(function):
        return lambda a, b: jnp.broadcast_to(function(a.reshape(shape)), shape).ravel()

    def scanned(f, a, b):
        def turn(carry, x):
            i, state = carry
            return (i + 2, f(state, b).at[i].add(x)), state[shift]

        (_, state), ys = lax.scan(turn, (0, a), b[:turns], reverse=reverse)
        return state.at[:turns].add(ys)

    def written(f, a, b):
        def turn(i, r):
            return lax.dynamic_update_slice(
                r, lax.dynamic_slice(f(a, b), [i + shift], [2]), [2 * i]
            )

        return lax.fori_loop(0, turns, turn, b)

    def iterated(f, a, b):
        return lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, f(c[1], b)), (0, a))[1]

    plain = [
        lambda a, b: jnp.sin(a) * b,
        lambda a, b: jnp.where(mask, a, b),
        lambda a, b: jnp.where(a > b, a, 0.5),
        lambda a, b: mask * a + jnp.floor(b),
        lambda a, b: jnp.roll(a, shift) - lax.stop_gradient(b),
        lambda a, b: a.reshape(shape).T.ravel()[::-1],
        lambda a, b: jnp.concatenate([a[:shift], b[shift:]]),
        lambda a, b: lax.pad(a, b[0], [(-shift, shift - N + 1, 1)]),
        lambda a, b: a.at[index].get(mode=mode, fill_value=1.0),
        lambda a, b: a.at[few].set(b[:5], mode=mode),
        lambda a, b: a.at[index].add(b, mode=mode),
        lambda a, b: a.reshape(shape)[some_index(b[: shape[0]], shape[0])].ravel(),
        lambda a, b: a.reshape(shape).at[:, some_index(b[0], 2)].set(b[: shape[0]]).ravel(),
        lambda a, b: matrix @ a,
        lambda a, b: jnp.convolve(a, kernel, "same"),
        lambda a, b: (a.reshape(6, 2, 2) @ b.reshape(6, 2, 2)).ravel(),
        lambda a, b: jnp.linalg.solve(blocks(a), b.reshape(6, 2, 2)).ravel(),
        lambda a, b: straight_through(a),
        lambda a, b: lax.scan(delayed, (b[0], b[1]), a, reverse=reverse)[1],
        along(lambda a: a.max(axis, keepdims=True)),
        along(lambda a: lax.cumsum(a, axis, reverse)),
        along(lambda a: jnp.sort(a, axis)),
        along(lambda a: lax.reduce_window(a, 0.0, lax.add, (2, 1 + axis), (1, 1), "SAME")),
    ]
    nesting = [
        scanned,
        written,
        iterated,
        lambda f, a, b: f(f(a, b), a),
        lambda f, a, b: jax.checkpoint(f)(b, a),
        lambda f, a, b: lax.cond(a[shift] > 0, f, lambda a, b: b, a, b),
        lambda f, a, b: lax.map(lambda v: f(v, b), jnp.stack([a, b]))[axis],
        lambda f, a, b: jax.vmap(f)(jnp.stack([a, b]), jnp.stack([b, a]))[axis],
    ]
    if depth and rng.random() < 0.5:
        return partial(nesting[rng.integers(len(nesting))], random_function(rng, depth - 1))
    return plain[rng.integers(len(plain))]


def random_program(seed):
    """Three random functions, each of earlier results. All are returned, lest one be dense."""
    rng = np.random.default_rng(seed)
    steps = [(random_function(rng, 2), rng.integers(count, size=2)) for count in (2, 3, 4)]

    def program(x):
        values = [x[:N], x[N:]]
        for function, (i, j) in steps:
            values.append(function(values[i], values[j]))
        return values[2:]

    return program


@settings(max_examples=25)
@given(st.integers(0, 2**32))
@pytest.mark.slow
def test_no_entry_of_a_random_programs_jacobian_is_missed(seed):
    program = random_program(seed)
    missed = nonzeros(program, 2 * N, points=4) & ~find(program, 2 * N).pattern.toarray()
    assert not missed.any()


def test_what_is_not_understood_is_dense_in_its_operands():
    def function(x):
        return jax.pure_callback(np.sin, x[:3], x[:3]), x[3:]

    assert_pattern(find(function), scipy.linalg.block_diag(np.ones((3, 3)), np.eye(N - 3)))


def test_a_loop_that_vmap_refuses_has_unknown_counters():
    def function(x):
        return lax.map(lambda i: jax.pure_callback(np.sin, x[0], x[:5][i]), jnp.arange(2))

    assert_pattern(find(function), np.tile(np.arange(N) < 5, (2, 1)))


def test_a_mutable_array_gives_no_pattern():
    def function(x):
        held = jax.new_ref(jnp.zeros(N))
        held[...] = x
        return held[...]

    found = find(function)
    assert found.pattern is None and found.cause


def test_only_indices_and_mostly_zero_factors_are_read():
    def function(x, weights, index, y, matrix, is_present, unused):
        return jnp.where(is_present, weights * (matrix @ x)[index] - y, 0)

    is_present = np.arange(8) != 2
    found = find(function, data=(np.arange(8.0), INDEX, np.zeros(8), BAND, is_present, INDEX))
    assert found.read == (1, 3)
    assert_pattern(found, BAND[INDEX])


def test_a_loop_reports_the_indices_that_it_reads():
    def function(x, y, index):
        return lax.map(lambda each: x[each[1]] - each[0], (y, index))

    assert find(function, data=(np.ones(8), INDEX)).read == (1,)


def test_the_point_is_never_known():
    step = jax.ShapeDtypeStruct((3,), float)
    found = find_pattern(
        lambda step, point, _: step[point[0]] * point[1], step, (0, BAND[0]), (), 99
    )
    assert_pattern(found, np.ones((N, 3)))


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, lambda f: jax.grad(lambda a: f(a).sum())])
def test_within_a_trace_tracers_are_unknown_and_the_rest_is_known(transform):
    found = []

    def caller(traced):
        def function(x, factor, index):
            return factor * x[jnp.sort(index)], traced * x[:1]

        found.append(find(function, data=(traced, INDEX)))
        return traced

    with jax.checking_leaks():
        transform(caller)(jnp.zeros(8))
        assert not jax.make_jaxpr(caller)(0.0).eqns
    assert found[0].read == (1,)
    assert_pattern(found[1], np.eye(N)[[*np.sort(INDEX), 0]])
    assert (found[0].pattern[:8] != found[1].pattern[:8]).nnz == 0


def test_common_indices_and_masks_compile_nothing(compilations):
    def function(x, index):
        moved = lax.map(lambda i: x[(i + 1) % N] * x[i // 2], jnp.arange(N))
        return filled(jnp.where(jnp.arange(N) > 0, moved, x))[index] * jnp.linspace(0, 1, 8)

    assert find(function, data=(INDEX,)).pattern is not None
    assert not compilations


@pytest.mark.parametrize("group", [jaxlie.SE2, jaxlie.SE3])
def test_a_pose_graph_has_a_block_for_each_end_of_an_edge(group):
    count, size = 50, group.tangent_dim
    i, j = np.random.default_rng(0).integers(count, size=(2, 80))
    leaves, tree = jax.tree.flatten(group.identity((count,)))
    point = Point(np.zeros(count * size), (leaves,), (Slot("manifold", (count, size), tree),))

    measured = tree.unflatten([np.linspace(1, 2, 80)[:, None] * np.ones(group.parameters_dim)])

    def residual(parts, _):
        ends = [jax.tree.map(lambda a, k=k: a[k], parts[0]) for k in (i, j)]
        return jax.vmap(lambda z, a, b: (z.inverse() @ a.inverse() @ b).log())(measured, *ends)

    objective = Objective(trace(residual, point.parts(), ()))
    found = find_pattern(
        lambda step, point, objective: objective.residual(point.retract(step)),
        jax.ShapeDtypeStruct((point.size,), float),
        point,
        objective,
        10**6,
    )
    pattern, block = found.pattern.toarray(), np.ones((size, size))
    ends = np.eye(count)[i] + np.eye(count)[j]
    assert not (pattern & (np.kron(ends, block) == 0)).any()
    # The rotation of a relative pose does not depend on the translations.
    block[group.space_dim :, : group.space_dim] = 0
    assert pattern[np.kron(ends, block) > 0].all()
    read = [jax.tree.leaves(objective)[leaf] for leaf in found.read]
    assert (80, group.parameters_dim) not in map(np.shape, read)


LARGE = 100_000


def banded(rows, *offsets):
    return sum(scipy.sparse.eye_array(rows, LARGE, k=k, format="csr") for k in offsets)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (filled, lambda: banded(LARGE - 1, 0, 1) + banded(1, 0)[np.zeros(LARGE - 1, int)]),
        (lambda x: lax.map(jnp.sin, x), lambda: banded(LARGE, 0)),
        (
            lambda x: lax.map(
                lambda i: lax.cond(i == 0, lambda: x[0], lambda: x[i] - x[i - 1]), jnp.arange(LARGE)
            ),
            lambda: banded(LARGE, 0, -1),
        ),
        (
            lambda x: lax.scan(lambda i, _: (i + 1, x[i] * x[i + 2]), 0, length=LARGE - 2)[1],
            lambda: banded(LARGE - 2, 0, 2),
        ),
        (lambda x: lax.scan(lambda c, a: (a, a - c), 0.0, x)[1], lambda: banded(LARGE, 0, -1)),
        (
            lambda x: jax.vmap(partial(integrated, rate=1.0, steps=LARGE))(x.reshape(-1, 4)),
            lambda: scipy.sparse.kron(scipy.sparse.eye_array(LARGE // 4), np.ones((4, 4))),
        ),
        (
            lambda x: (x, x.var(), lax.scan(lambda c, a: (c + a, None), 0.0, x)[0]),
            lambda: scipy.sparse.vstack([banded(LARGE, 0), np.ones((2, LARGE))]),
        ),
    ],
)
def test_large_problems_keep_their_patterns(function, expected):
    assert_pattern(find(function, LARGE, max_entries=10**6), expected())


def network(x):
    hidden = jnp.tanh(np.ones((5000, 9)) @ x[:90_000].reshape(9, -1)[:, :100])
    return jnp.tanh(hidden @ x[90_000:].reshape(100, 100)).sum(1)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x - x.mean(), "reduce_sum"),
        (lambda x: jnp.sin(lax.cumsum(x)) + x, "cumsum"),
        (lambda x: (x[:, None] * x[None]).sum(1), "mul"),
        (
            lambda x: convolved(x.reshape(1, 1, 1, -1), np.ones((1, 1, 1, LARGE // 2))),
            "conv_general_dilated",
        ),
        (lambda x: x[some_index(x, LARGE)], "gather"),
        (lambda x: lax.scan(lambda c, a: (c + a, c), 0.0, x)[1], "scan"),
        (network, "(reduce_sum|dot_general)"),
    ],
)
def test_a_dense_problem_is_given_up_in_little_memory(function, cause):
    tracemalloc.start()
    try:
        found = find(function, LARGE, max_entries=10**6)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found.pattern is None and peak < 50e6
    assert re.match(rf"{cause} at .*test_sparsity.py:\d+", found.cause)


def test_the_limit_counts_the_entries_of_the_result():
    assert find(lambda x: BAND @ x, max_entries=np.count_nonzero(BAND)).pattern is not None
    assert find(lambda x: BAND @ x, max_entries=np.count_nonzero(BAND) - 1).pattern is None
