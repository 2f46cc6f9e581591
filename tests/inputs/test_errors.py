import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlm import (
    LinearEquality,
    Options,
    fit,
    fit_batch,
    least_squares,
    least_squares_batch,
    losses,
)
from tests.problems import START, T, decay, decay_data, linear, rosenbrock

Y, YS = decay_data(), decay_data(4)


CASES = {
    r"shape \(19,\), but y has shape \(20,\)": lambda: fit(decay, T[1:], Y, START),
    "use fit_batch": lambda: fit(decay, T, YS, START),
    "last axes of y": lambda: fit_batch(decay, T, YS.T, START),
    r"p0 has shape \(3, 3\)": lambda: fit_batch(decay, T, YS, np.ones((3, 3))),
    r"p0 has 2 values.*\['a', 'k', 'b'\]": lambda: fit(decay, T, Y, [1, 2]),
    r"p0 has the names \['a', 'c', 'k'\]": lambda: fit(decay, T, Y, {"a": 1, "k": 1, "c": 1}),
    "model expects another number": lambda: fit(lambda t, *p: p[2] * t, T, Y, [1, 2]),
    "residual expects another number": lambda: least_squares(
        lambda x: jnp.array([x[0], x[2]]), [1, 2]
    ),
    "y is empty": lambda: fit(decay, T[:0], Y[:0], START),
    "residual returned nothing": lambda: least_squares(lambda x: x[:0], [1.0]),
    "x0 holds no parameters": lambda: least_squares(rosenbrock, {}),
    "sigma must be positive": lambda: fit(decay, T, Y, START, sigma=T),
    "make its sigma infinite": lambda: fit_batch(decay, T, YS, START, sigma=-1),
    r"sigma has shape \(3,\)": lambda: fit(decay, T, Y, START, sigma=np.ones(3)),
    "symmetric and positive definite": lambda: fit(decay, T, Y, START, sigma=np.ones((20, 20))),
    r"pass sigma\[None\]": lambda: fit_batch(decay, T, decay_data(20), START, sigma=np.eye(20) + 1),
    "Leave sigma out": lambda: fit(decay, T, Y, START, sigma=1, noise="poisson"),
    "negative counts": lambda: fit(decay, T, -Y, START, noise="poisson"),
    "Use 'gaussian' or 'poisson'": lambda: fit(decay, T, Y, START, noise="normal"),
    "Pad ragged data": lambda: fit_batch(decay, T, [[1, 2], [1]], START),
    "residual cannot be traced.*math.exp": lambda: jax.jit(
        lambda x0: least_squares(lambda x: math.exp(x[0]), x0)
    )(np.ones(1)),
    "model returned None": lambda: fit(lambda t, k: None, T, Y, [1]),
    "20 values at the start, and 19 later": lambda: least_squares(
        lambda x: np.exp(x[0] * T[int(x[0] < 1) :]), [1]
    ),
    "no room for k": lambda: fit(decay, T, Y, START, bounds=(0, [1, -1, 1])),
    "bounds must be a pair": lambda: fit(decay, T, Y, START, bounds=[(0, 1)] * 3),
    r"bounds\[0\] has shape \(2,\)": lambda: fit(decay, T, Y, START, bounds=([0, 0], 9)),
    "fixed names 'c'": lambda: fit(decay, T, Y, START, fixed=["c"]),
    "fixed must hold booleans": lambda: fit(decay, T, Y, START, fixed=[0, 1, 2]),
    "Give A 3 columns": lambda: fit(decay, T, Y, START, constraints=LinearEquality([1, 1], 0)),
    "Use jaxlm.Equality": lambda: fit(decay, T, Y, START, constraints=[lambda p: p[0]]),
    "jaxlm.losses.Huber": lambda: fit(decay, T, Y, START, loss="huber"),
    "scale of loss": lambda: fit(decay, T, Y, START, loss=losses.Huber(0)),
    "divides the 20 residuals": lambda: fit(decay, T, Y, START, loss=losses.Huber(block=3)),
    r"matrix of shape \(2, 2\)": lambda: least_squares(rosenbrock, [1, 2], jac=lambda x: x),
    "jac is '2-point'": lambda: least_squares(rosenbrock, [1, 2], jac="2-point"),
    r"args=\(data,\)": lambda: least_squares(linear, [1, 2], Y),
    "different batch shapes.*in_axes": lambda: least_squares_batch(linear, np.ones(2), (YS, YS)),
    "in_axes does not match": lambda: least_squares_batch(
        linear, np.ones(2), (YS, YS), in_axes=(0, 0)
    ),
    "Options.max_iterations": lambda: Options(max_iterations=-1),
    "Options.linear_solver": lambda: Options(linear_solver="lu"),
    "Use damping='nielsen'": lambda: Options(damping="trust_region", linear_solver="cg"),
}


@pytest.mark.parametrize("remedy", CASES)
def test_bad_input_names_the_argument_and_the_remedy(remedy):
    with pytest.raises((TypeError, ValueError), match=remedy) as caught:
        CASES[remedy]()
    assert len(str(caught.value)) < 400
