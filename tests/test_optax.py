import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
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
        params, by_hand = (
            optax.apply_updates(params, updates),
            jaxlm.step(rosenbrock, by_hand, options=options),
        )
        assert_allclose(params, by_hand.x, rtol=1e-12)
    assert state.steps == 8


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
