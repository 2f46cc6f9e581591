"""Models and residuals from Equinox, Flax and Diffrax."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlm
from tests.problems import T

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
X = np.linspace(-1, 1, 8)[:, None]


@pytest.fixture(autouse=True)
def their_own_habits():
    with jax.numpy_rank_promotion("allow"), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", category=DeprecationWarning, module="equinox|diffrax|flax"
        )
        yield


def test_an_equinox_model_keeps_its_other_leaves():
    import equinox as eqx

    network = eqx.nn.MLP(1, 1, 12, 1, activation=jnp.tanh, key=jax.random.key(0))
    model = eqx.nn.Sequential([network, eqx.nn.Dropout(0.25, inference=True)])
    sol = jaxlm.least_squares(lambda model: jax.vmap(model)(X) - X**2, model)
    assert sol.success
    assert_allclose(jax.vmap(sol.x)(X), X**2, atol=1e-9)
    assert (sol.x[0].activation, sol.x[1].p) == (jnp.tanh, 0.25)

    optimizer = jaxlm.as_optax()
    updates, _ = optimizer.update(
        None, optimizer.init(model), model, residual_fn=lambda m: m(X[0]) - 1
    )
    assert abs(eqx.apply_updates(model, updates)(X[0]) - 1) < abs(model(X[0]) - 1) / 2


def test_flax_models():
    from flax import linen, nnx

    def build(rngs):
        return nnx.Sequential(
            nnx.Linear(1, 2, rngs=rngs), nnx.Dropout(0.5, deterministic=True, rngs=rngs)
        )

    target = X * [2, -1] + 3
    sol = jaxlm.least_squares(lambda model: model(X) - target, build(nnx.Rngs(0)))
    assert_allclose(sol.x(X), target, rtol=1e-5)
    layer = linen.Dense(2)
    sol = jaxlm.least_squares(
        lambda p: layer.apply(p, X) - target, layer.init(jax.random.key(0), X)
    )
    assert_allclose(sol.x["params"]["kernel"], [[2, -1]], rtol=1e-5)


def ode_fit(y, adjoint, speed=1.0, **keywords):
    import diffrax

    def residual(p):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, v, k: -k * v), diffrax.Tsit5(), 0, 4, 0.05, p[0],
            args=speed * p[1], saveat=diffrax.SaveAt(ts=T),
            adjoint=getattr(diffrax, adjoint)(), max_steps=128,
        )  # fmt: skip
        return solution.ys - y

    return jaxlm.least_squares(residual, [1.0, 1.0], **keywords)


def test_a_residual_that_solves_an_ode():
    sol = ode_fit(3 * np.exp(-0.7 * T), "RecursiveCheckpointAdjoint")
    assert sol.success
    assert_allclose(sol.x, [3, 0.7], rtol=1e-7)


def test_forward_mode_on_an_ode_names_the_setting():
    with pytest.raises(ValueError, match=r"jac='rev'.*ForwardMode"):
        ode_fit(T, "RecursiveCheckpointAdjoint", jac="fwd")


def test_the_gradient_of_an_ode_fit():
    y = 3 * np.exp(-0.7 * T) + 0.2 * np.sin(T)

    def rate_and_cost(speed, adjoint):
        sol = ode_fit(y, adjoint, speed)
        return sol.x[1] + sol.cost

    best = jaxlm.fit(lambda t, a, k: a * jnp.exp(-k * t), T, y, [1, 1])
    assert best.success
    assert_allclose(jax.grad(rate_and_cost)(1.0, "ForwardMode"), -best.params[1], rtol=1e-6)
    with pytest.raises(TypeError, match="ForwardMode"):
        jax.grad(rate_and_cost)(1.0, "RecursiveCheckpointAdjoint")


def test_a_custom_vjp_function_works_and_is_differentiable():
    cube = jax.custom_vjp(lambda x: x**3)
    cube.defvjp(lambda x: (cube(x), cube(x) / x), lambda square, pull: (3 * square * pull,))
    value, slope = jax.value_and_grad(lambda a: jaxlm.least_squares(lambda x: cube(x) - a, 1.0).x)(
        8.0
    )
    assert_allclose([value, slope], [2, 1 / 12])
