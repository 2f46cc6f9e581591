from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxlm
from jaxlm import losses
from tests.problems import START, TRUTH, T, decay, decay_data, decay_numpy, line

TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
SCALE = 0.15


def scipy_loss(rho, slope, bend):
    return lambda z: np.array([rho(z), slope(z), bend(z)])


def inside(z):
    return np.maximum(1 - z, 0)


class Welsch(losses.Loss):
    def rho(self, z):
        return -jnp.expm1(-z)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def with_outliers(*batch):
    y = decay_data(*batch)
    y[..., [3, 11]] += 2
    return y


@pytest.mark.parametrize(
    ("loss", "theirs"),
    [
        (losses.Huber, "huber"),
        slow(losses.SoftL1, "soft_l1"),
        slow(losses.Cauchy, "cauchy"),
        slow(losses.Arctan, "arctan"),
        slow(
            losses.Tukey,
            scipy_loss(
                lambda z: (1 - inside(z) ** 3) / 3,
                lambda z: inside(z) ** 2,
                lambda z: -2 * inside(z),
            ),
        ),
        slow(
            losses.GemanMcClure,
            scipy_loss(
                lambda z: z / (1 + z), lambda z: (1 + z) ** -2, lambda z: -2 * (1 + z) ** -3
            ),
        ),
        slow(
            Welsch,
            scipy_loss(lambda z: 1 - np.exp(-z), lambda z: np.exp(-z), lambda z: -np.exp(-z)),
        ),
    ],
)
def test_matches_scipy_alone_and_in_a_batch(loss, theirs):
    y = with_outliers(3)
    best = scipy.optimize.least_squares(
        lambda p: decay_numpy(T, *p) - y[0], TRUTH, loss=theirs, f_scale=SCALE, **TIGHT
    )
    one = jaxlm.fit(decay, T, y[0], TRUTH, loss=loss(SCALE))
    many = jaxlm.fit_batch(decay, T, y, TRUTH, loss=loss(SCALE))
    assert one.success
    assert many.success.all()
    assert_allclose([one.params, many.params[0]], [best.x] * 2, rtol=1e-6)
    assert_allclose([one.cost, many.cost[0]], best.cost, rtol=1e-10)
    assert_allclose(many.stderr[0], one.stderr, rtol=1e-8)


@pytest.mark.slow
def test_a_plain_function_is_a_loss():
    y = with_outliers()
    best = scipy.optimize.least_squares(
        lambda p: decay_numpy(T, *p) - y, START, loss="cauchy", **TIGHT
    )
    assert_allclose(jaxlm.fit(decay, T, y, START, loss=jnp.log1p).params, best.x, rtol=1e-6)


@pytest.mark.parametrize("as_complex", [False, True])
@pytest.mark.slow
def test_a_block_is_an_outlier_as_a_whole(as_complex):
    points = np.array([[0, 0], [1, 0], [0, 1], [1, 1.2], [30, 40]])

    def cost(centre):
        distance = np.linalg.norm(points - centre, axis=1)
        return np.where(distance <= 1, distance**2 / 2, distance - 0.5).sum()

    if as_complex:
        sol = jaxlm.least_squares(
            lambda c: points @ [1, 1j] - (c[0] + 1j * c[1]), [5, 5], loss=losses.Huber()
        )
    else:
        sol = jaxlm.least_squares(lambda c: points - c[None], [5, 5], loss=losses.Huber(block=2))
    best = scipy.optimize.minimize(cost, [0.5, 0.5], method="Nelder-Mead", tol=1e-13)
    assert_allclose(sol.x, best.x, rtol=1e-6)
    assert_allclose(sol.cost, best.fun)


@pytest.mark.slow
def test_a_gross_outlier_does_not_loosen_the_test_in_float32():
    values = np.float32([1.8, 2, 2.1, 2.3, 1e7])
    sol = jaxlm.least_squares(lambda x: x - values, np.float32(11), loss=losses.Huber())
    assert sol.success
    assert_allclose(sol.x, 2.3, rtol=1e-4)


@pytest.mark.slow
def test_a_start_at_which_all_points_are_outliers_is_no_success():
    res = jaxlm.fit(decay, T, decay_data(), [30, 0.1, 5], loss=losses.Tukey(SCALE))
    assert res.status == jaxlm.Status.FLAT


@pytest.mark.slow
@pytest.mark.parametrize("loss", [losses.Huber(1.345), losses.Tukey(4.685)])
def test_errors_cover_the_truth_despite_outliers(loss):
    rng, t = np.random.default_rng(0), np.linspace(-1, 1, 100)
    noise = rng.normal(size=(4000, 100)) * np.where(rng.random((4000, 100)) < 0.1, 20, 1)
    res = jaxlm.fit_batch(line, t, 1 + 2 * t + noise, [1, 2], loss=loss)
    assert_allclose(np.mean(np.abs(res.params - [1, 2]) < res.stderr, axis=0), 0.683, atol=0.025)


def test_a_subclass_of_a_ready_loss_has_its_own_rho(driver):
    class Squares(losses.Cauchy):
        def rho(self, z):
            return z

    solve = driver(
        lambda loss: jaxlm.least_squares(lambda x: x - np.array([1, 2, 60]), 0.0, loss=loss)
    )
    assert_allclose(solve(Squares(0.5)).x, 21)


def test_a_users_loss_passes_through_transformations():
    @dataclass(frozen=True)
    class Power(losses.Loss):
        halves: bool = True

        def rho(self, z):
            return (1 + z) ** (0.5 if self.halves else 1) - 1

    @jax.tree_util.register_dataclass
    @dataclass(frozen=True)
    class Registered(losses.Loss):
        weight: float = 2.0

    assert_allclose(jax.jit(lambda loss: loss.rho(loss.scale))(Power(3.0)), 1)
    assert_allclose(jax.grad(lambda loss: loss.rho(loss.scale))(Power(3.0)).scale, 0.25)
    assert jax.tree.leaves(Registered(3.0)) == [3.0, 2.0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_data_that_are_all_zero_are_fitted_though_the_squares_underflow(driver, dtype):
    def solve(y):
        return jaxlm.fit(decay, dtype(T), y, dtype(START), loss=losses.Huber(0.1))

    res = driver(solve)(np.zeros(len(T), dtype))
    assert res.status == jaxlm.Status.ZERO_RESIDUAL and res.iterations < 50
    assert_allclose(res.params[::2], 0, atol=1e-25)
