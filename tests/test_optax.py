from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlm
from tests.problems import TRUTH, decay, decay_numpy, rosenbrock


def test_each_update_is_one_step_of_the_iteration(x64):
    options = jaxlm.Options(linear_solver="cholesky")
    optimizer, params = jaxlm.as_optax(), jnp.array([-1.2, 1.0])
    assert isinstance(optimizer, optax.GradientTransformationExtraArgs)
    state, by_hand = optimizer.init(params), jaxlm.init(rosenbrock, params, options=options)
    for _ in range(8):
        updates, state = optimizer.update(None, state, params, residual_fn=rosenbrock)
        params = optax.apply_updates(params, updates)
        by_hand = jaxlm.step(rosenbrock, by_hand, options=options)
        assert_allclose(params, by_hand.x, rtol=1e-12)
    assert state.steps == 8
    assert state.cost < 1  # from 12.1 at the start


@pytest.mark.slow
def test_learns_from_changing_minibatches_in_a_chain_under_jit():
    optimizer = optax.chain(jaxlm.as_optax(), optax.scale(0.8))
    params = {"a": 1.0, "k": jnp.array(2.0), "b": jnp.zeros(())}

    def train(carry, batch):
        params, state = carry
        updates, state = optimizer.update(
            None, state, params, residual_fn=lambda p, t, y: decay(t, **p) - y, args=batch
        )
        return (optax.apply_updates(params, updates), state), None

    t = np.random.default_rng(0).uniform(0, 4, (40, 8))
    (params, _), _ = jax.lax.scan(
        train, (params, optimizer.init(params)), (t, decay_numpy(t, *TRUTH))
    )
    assert_allclose([params[name] for name in "akb"], TRUTH, rtol=1e-4)


def test_an_update_without_the_residual_says_how_to_call():
    optimizer, params = jaxlm.as_optax(), jnp.zeros(2)
    with pytest.raises(TypeError, match="residual_fn="):
        optimizer.update(params, optimizer.init(params), params)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(st.integers(0, 10**6))
def test_rounding_never_takes_the_parameters_out_of_bounds(x64, dtype, seed):
    rng = np.random.default_rng(seed)
    lower, upper = np.sort(rng.normal(size=(2, 8)), 0).astype(dtype)
    optimizer = jaxlm.as_optax(bounds=(lower, upper))
    params, target = jnp.asarray(rng.uniform(lower, upper), dtype), 50 * rng.normal(size=8)
    updates, _ = optimizer.update(
        None, optimizer.init(params), params, residual_fn=lambda p: p - target
    )
    moved = np.asarray(optax.apply_updates(params, updates))
    assert ((lower <= moved) & (moved <= upper)).all()
    assert_allclose(moved, target.clip(lower, upper), atol=0.01)


def test_shares_the_parameters_with_another_optimizer():
    def residual(p):
        return p["fitted"] - p["trained"].sum()

    params = {"fitted": jnp.zeros(2), "trained": jnp.ones(3)}
    own = jaxlm.as_optax(bounds=({"fitted": 0.0, "trained": np.zeros(3)}, None))
    both = optax.partition({0: own, 1: optax.sgd(0.1)}, {"fitted": 0, "trained": 1})
    update = partial(both.update, params, both.init(params), params, residual_fn=residual)
    with pytest.raises(TypeError, match="all_params=params"):
        update()
    updates, _ = update(all_params=params)
    assert_allclose(updates["fitted"], 3, rtol=0.01)
    assert_allclose(updates["trained"], -0.1)
