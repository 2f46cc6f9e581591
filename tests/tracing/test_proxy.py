"""A trace of NumPy code has the values of a plain call, or is refused."""

import warnings
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jaxlm
from jaxlm.tracing.counterparts import special_counterpart
from jaxlm.tracing.proxy import with_proxies

pytestmark = pytest.mark.usefixtures("x64")
X = np.linspace(0.5, 3, 12)

# Each gives or changes arrays of 12 entries. {new} is a new name, and {a} and {b} are earlier ones.
STATEMENTS = """
{new} = {a} * p[0] + {b}
{new} = np.sin({a}) - p[1]
{new} = np.zeros(12)
{new} = np.ones_like({a})
{new} = {a}
{new} = {a}.copy()
{new} = np.asarray(x)
{new} = {a}[::-1]
{new} = np.flip({a})
{new} = {a}.reshape(3, 4).reshape(12)
{new} = {a}.reshape(3, 4).T.ravel()
{new} = np.squeeze({a}[None])
{new} = np.real({a})
{new} = {a}.astype(float, copy=False)
{new} = np.concatenate(np.split({a}, 2)[::-1])
{new} = np.cumsum({a}) / 9
{new} = np.sort({a})
{new} = np.where({a} > p[1], {a}, {b})
{new} = np.piecewise({a}, [{a} > 1], [lambda u: u * p[0], lambda u: np.cos(u)])
{new} = np.piecewise({a}, [{a} > 1], [lambda u: u.mean(), 2.0])
{new} = np.piecewise({a}, [x > 2, x < 1], [lambda u: u - u[0], lambda u: u * p[1]])
{new} = ({a} + 1j); {new}.imag = {b}; {new} = abs({new})
{a} += {b}
{a} *= p[0]
{a} -= 1
{a}[2:7] += p[1]
{a}[3] = p[0]
{a}[:4] = {b}[8:]
{a}[{a} > 1] = 0.5
{a}[x > 2] *= p[0]
head = {a}[:5]; head += p[0]
rows = {a}.reshape(2, 6); rows[1] -= p[1]
for row in {a}.reshape(4, 3): row *= p[0]
np.maximum({a}, p[0], out={b})
np.add({a}, {b}, out={b}, where=x > 1.5)
np.clip({a}, 0, p[0], out={a})
np.copyto({a}, {b})
np.nan_to_num({a}, copy=False)
np.add.at({a}, [1, 1], p[0])
np.split({a}, 2)[0][1] = p[1]
{a}.sort()
{a}.fill(p[1])
{a}.partition(4)
{a}.flat[2] = p[0]
q = np.asarray(p); q[0] = q[1] * 2
q = np.asarray(p); q *= 2
p[0] = p[0] + 1
""".strip().splitlines()


def random_program(seed):
    rng, names, lines = np.random.default_rng(seed), ["x", "y"], ["y = x * p[0]"]
    for statement in rng.choice(STATEMENTS, rng.integers(2, 7)):
        a, b = rng.choice(names, 2)
        lines.append(statement.format(new=f"v{len(names)}", a=a, b=b))
        names += [f"v{len(names)}"] * ("{new}" in statement)
    used = " + ".join(f"{i + 1} * {name}" for i, name in enumerate(rng.permutation(names)[:3]))
    source = "def program(x, p):\n    " + "\n    ".join([*lines, f"return {used} + p[0]"])
    exec(source, scope := {"np": np})
    return source, scope["program"]


@pytest.mark.parametrize("first", range(0, 600, 200))
def test_random_programs_are_traced_right_or_not_at_all(first):
    traced = 0
    for seed in range(first, first + 200):
        source, program = random_program(seed)
        # Both with x as numbers, and with x traced too.
        given = (X,) if seed % 2 else ()
        try:
            closed = jax.make_jaxpr(partial(with_proxies, program, *given))(
                *(X, np.ones(2))[len(given) :]
            )
        except (TypeError, ValueError, NotImplementedError, IndexError):
            continue
        traced += 1
        for p in np.array([[0.7, 1.3], [2.1, -0.4]]):
            with warnings.catch_warnings(action="ignore"):
                expected = program(X.copy(), p.copy())
            (found,) = jax.extend.core.jaxpr_as_fun(closed)(*(X, p)[len(given) :])
            assert_allclose(found, expected, 1e-12, 1e-12, err_msg=source)
    assert traced > 40


def test_a_buffer_of_the_users_is_left_as_it_was():
    buffer = np.arange(12.0)

    def model(x, a):
        total = buffer
        total += a * x
        return total

    jax.make_jaxpr(partial(with_proxies, model, X))(1.0)
    assert_array_equal(buffer, np.arange(12.0))


def stepped(x, level, height):
    y = level * x
    tail = y[6:]
    tail += height
    return y


def stepped_in_a_buffer(x, level, height):
    y = np.zeros(len(x))
    tail = y[6:]
    tail += height
    return y + level * x


@pytest.mark.parametrize("model", [stepped, stepped_in_a_buffer])
def test_plain_arithmetic_sees_a_write_through_a_view(model):
    res = jaxlm.fit(model, X, model(X, 2.0, 5.0), [1.0, 0.0])
    assert_allclose(res.params, [2, 5], 1e-7)
    assert res.derivatives == ("exact" if model is stepped else "differences")


def test_under_jit_a_write_that_would_be_lost_is_an_error():
    with pytest.raises(TypeError, match="changed through a view"):
        jax.jit(lambda y: jaxlm.fit(stepped_in_a_buffer, X, y, [1.0, 0.0]))(X)


def two_faced(x, a):
    """Its trace is right at the start, and wrong from a = 3 on."""
    try:
        a = min(float(a), 3 + a / 10)
    except TypeError:
        return a * np.sqrt(a * 0 + x)
    return a * np.sqrt(x)


@pytest.mark.slow
@pytest.mark.parametrize("fit", [jaxlm.fit_batch, partial(jaxlm.fit_global, shared="k")])
def test_a_trace_is_checked_where_the_fits_end(fit):
    def model(x, a, k):
        return two_faced(x, a) + np.exp(-k * x)

    truths = np.r_[np.linspace(1, 2, 60), 20]
    y = np.array([model(X, a, 0.5) for a in truths])
    with pytest.warns(UserWarning, match="other values than a plain call.*one by one"):
        res = fit(model, X, y, {"a": 1.0, "k": 1.0})
    assert res.derivatives == "differences"
    assert_allclose(res.params["a"][:60], truths[:60], 1e-6)
    assert not np.isclose(res.params["a"][60], 5)


SIZES = np.array([1e-3, 0.3, 0.85, 1.5, 4.2, 9.3, 45.2, 110.1])


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize("name", ["hyp1f1", "hyp2f1", "beta", "poch", "voigt_profile"])
def test_a_special_function_is_scipys_or_nan(name):
    function, values = getattr(special, name), np.r_[-SIZES, 0, SIZES]
    values = {"voigt_profile": values[values >= 0], "hyp2f1": values[1::2]}.get(name, values)
    grid = np.reshape(np.meshgrid(*[values] * function.nin), (function.nin, -1))
    found, expected = np.asarray(jax.jit(special_counterpart(name))(*grid)), function(*grid)
    is_given = np.isfinite(found)
    assert is_given.sum() > 50
    assert_allclose(found[is_given], expected[is_given], 1e-5, 1e-9)
