import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from benchmarks import workloads
from jaxlm.codegen.elementary import FUNCTIONS, LARGEST_ANGLE
from jaxlm.tracing.derivatives import with_slope_at_zero

EXACT = {
    **{name: getattr(np, name) for name in FUNCTIONS if name != "erf"},
    "erf": lambda x: scipy.special.erf(np.float64(x)),
}
EDGES = [0.0, -0.0, 1, -1, 0.5, -0.5, 2, -2, 3, -3, np.inf, -np.inf, np.nan]
pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.compiler,
    pytest.mark.newest,
    pytest.mark.cpu,
]
either_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def samples(dtype, largest, seed=0):
    """Of any size, of the usual size, and near ±1."""
    rng, count = np.random.default_rng(seed), 20_000
    sizes = np.exp(rng.uniform(-1, 1, count) * np.log(largest))
    near = 1 + rng.normal(size=count) * np.geomspace(1e-9, 0.1, count)
    every = np.r_[sizes, rng.uniform(0, 4, count), near]
    return dtype(rng.permutation(every) * rng.choice([-1, 1], 3 * count))


@np.errstate(all="ignore")
def both(name, *arguments):
    """Ours, and NumPy's in extended precision where there is one."""
    exact = EXACT[name](*map(np.longdouble, arguments)).astype(float)
    return np.asarray(jax.jit(FUNCTIONS[name])(*arguments)), exact


@either_dtype
@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - {"sin", "cos", "tan", "pow", "atan2"}))
def test_the_relative_error_is_within_four_units(name, dtype):
    info = np.finfo(dtype)
    x = np.r_[samples(dtype, 80 if name == "expm1" else info.max**0.9), dtype(EDGES)]
    assert_allclose(*both(name, x), rtol=4 * info.eps)


@either_dtype
@pytest.mark.parametrize("name", ["sin", "cos", "tan"])
def test_angles_are_right_to_rounding_or_nan(name, dtype):
    largest, unit = LARGEST_ANGLE[np.dtype(dtype)], np.finfo(dtype).eps
    ours, exact = both(name, samples(dtype, largest))
    assert (np.abs(ours - exact) <= (2 * (1 + exact**2) if name == "tan" else 1) * unit).all()
    assert np.isnan(both(name, dtype([2 * largest, np.inf]))[0]).all()


@either_dtype
def test_an_arctangent_is_right_in_each_quadrant_and_on_the_axes(dtype):
    y, x = (
        np.r_[samples(dtype, 1e15, i), e.ravel()]
        for i, e in enumerate(np.meshgrid(*[dtype(EDGES)] * 2))
    )
    ours, exact = both("atan2", y, x)
    assert_allclose(
        ours, np.where(np.isinf(x) & np.isinf(y), np.nan, exact), rtol=4 * np.finfo(dtype).eps
    )


@either_dtype
def test_a_power_errs_as_the_rounding_of_its_exponent_does(dtype):
    x, y = np.abs(samples(dtype, 1e6)), samples(dtype, 2, seed=1)
    ours, exact = both("pow", x, y)
    assert (np.abs(ours / exact - 1) <= 2 * np.finfo(dtype).eps * (1 + np.abs(y * np.log(x)))).all()
    ours, exact = both("pow", *np.meshgrid(*[dtype(EDGES)] * 2))
    assert_allclose(ours, exact, rtol=8 * np.finfo(dtype).eps)
    assert_array_equal(np.signbit(ours[ours == 0]), np.signbit(exact[ours == 0]))


def many(x, a, b, c):
    waves = jnp.cos(b * x) + jnp.arctan(c * x) + jnp.tanh(b * x) + jnp.log1p(c * x)
    return a * (waves + (b * x) ** c + (x - c) ** 2.0 + jax.scipy.special.erf(c * x))


def normalised(x, a, b, c):
    """Its rows are summed and used again."""
    shape = jnp.exp(-b * x)
    return a * shape / shape.sum() + c


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "dtype"), [(many, np.float32), (many, np.float64), (normalised, np.float64)]
)
def test_a_batch_of_an_odd_length_equals_single_fits(model, dtype):
    curve = workloads.Curve(model, np.linspace(0, 2, 23), [2, 1.5, 0.7], 0.05, 0.01)
    _, _, x, y, p0, _ = workloads.curve(curve, 4)
    y[1, -1] = np.nan
    x, y, p0 = map(np.float64, (x, y, p0))
    singles = [jaxlm.fit(model, x, row, p) for row, p in zip(y, p0, strict=True)]
    batch = jaxlm.fit_batch(model, *map(dtype, (x, y, p0)))
    tolerance = 1e-3 if dtype == np.float32 else 1e-6
    assert_allclose(batch.params, [one.params for one in singles], rtol=tolerance)
    assert_allclose(batch.stderr, [one.stderr for one in singles], rtol=tolerance)


@pytest.mark.parametrize("exponent", [0.0, 1.0, 2.0, 3.0, 0.7, -1.5])
def test_the_first_pass_has_the_slopes_of_a_power(exponent):
    bases = np.r_[1e-3, 0.5, 7, [-2, 0] if exponent == int(exponent) else []]
    (equation,) = jax.make_jaxpr(jax.lax.pow)(bases, 1.0).eqns

    def power(x, y):
        return with_slope_at_zero(np.inf, equation, [jnp.asarray(x), jnp.float64(y)])[0]

    by_base = jax.jvp(lambda x: power(x, exponent), [bases], [np.ones_like(bases)])[1]
    assert_allclose(by_base, exponent and exponent * bases ** (exponent - 1), rtol=1e-14)
    by_exponent = jax.jvp(lambda y: power(bases[:3], y), [exponent], [1.0])[1]
    assert_allclose(by_exponent, bases[:3] ** exponent * np.log(bases[:3]), rtol=1e-14)
