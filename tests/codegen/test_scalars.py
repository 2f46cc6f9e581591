import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlm.codegen.scalars import apart, in_scalars, together


def rearranged(xp, a, v):
    rows = xp.concatenate([a[::2], v[None]]).T.reshape(3, 4)
    return xp.where(np.eye(3, 4, dtype=bool), rows, xp.stack([v, -v, v * v]))[1:, 2]


def reduced(xp, a, v):
    return (a * v[None]).sum(1), a.max(0), (a > 0).all(), v.prod() + 1


def without_rules(xp, a, v):
    return xp.sort(a @ v), xp.outer(xp.tile(v, 9), v).sum(0), xp.tile(a, (9, 1)), xp.ones(2)


@pytest.mark.parametrize("function", [rearranged, reduced, without_rules])
def test_scalars_give_what_numpy_gives(x64, function):
    rng = np.random.default_rng(0)
    given = rng.normal(size=(3, 4)), rng.normal(size=4)
    found = jax.jit(lambda *a: together(in_scalars(lambda *b: function(jnp, *b), *apart(a))))
    jax.tree.map(assert_allclose, found(*given), function(np, *given))
