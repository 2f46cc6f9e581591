"""Fitting a model to one data set, from one start or from many."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

from jax.sharding import Mesh

from jaxlm.core.options import Options
from jaxlm.fitting.priors import Priors
from jaxlm.fitting.problem import fit_problem
from jaxlm.fitting.result import FitResult, batch_result, lone_result
from jaxlm.fitting.ties import Tied
from jaxlm.inputs.bounds import Bounds, centre_of_bounds
from jaxlm.inputs.constraints import Constraint
from jaxlm.inputs.data import Noise
from jaxlm.inputs.problem import Settings
from jaxlm.losses import Loss
from jaxlm.models.model import Model
from jaxlm.pytrees import PyTree
from jaxlm.results.search import Search, search


def fit(
    model: Callable[..., object],
    x: PyTree,
    y: Any,
    p0: Any = None,
    *,
    sigma: Any = None,
    sigma_x: PyTree = None,
    absolute_sigma: bool = False,
    noise: Literal["gaussian", "poisson"] = "gaussian",
    bounds: Bounds | None = None,
    fixed: PyTree = None,
    tied: Tied | None = None,
    priors: Priors | None = None,
    constraints: Constraint | Sequence[Constraint] = (),
    loss: Loss | Callable[..., object] | None = None,
    options: Options = Options(),
    mesh: Mesh | None = None,
) -> FitResult:
    """Fit `model(x, *params)` to `y`.

    Args:
        model: One of `jaxlm.models`, or any function that returns an array shaped like `y`.
        x: Any array or pytree.
        y: The data. A NaN or masked entry is a missing point.
        p0: The start: a sequence, passed by position, or a dict, passed by name. A ready
            model guesses what is left out. Without `p0`, a function starts from its defaults, or 1.
        sigma: The noise of `y`: a scalar, a deviation for each point, or a covariance matrix.
        sigma_x: The noise of `x`, a scalar or like `x`, for an orthogonal distance regression.
        absolute_sigma: Take `sigma` at its word. Otherwise errors are scaled to the residuals.
        noise: `"poisson"` maximises the likelihood of counts.
        bounds: `(lower, upper)`, each a scalar, shaped like `p0`, or a dict of some names. Or
            a dict with such a pair for some names. A side that is None is open.
        fixed: Parameters held at their start: names, or booleans shaped like `p0`.
        tied: For some names, a function of the dict of parameters that gives their value.
            It may read or set a ready peak's `area` or `fwhm`, and read further names of `p0`.
        priors: For some names, the `(mean, deviation)` of a Gaussian. Each counts as a data point.
        constraints: Equalities and inequalities on `params`.
        loss: One of `jaxlm.losses`, or a function ρ(z) of the squared, weighted residual.
        options: Settings of the solver.
        mesh: Devices that share the rows. By default, those over which the data are sharded.

    >>> res = fit(lambda t, a, b: a + b * t, [0, 1, 2, 3], [1, 2, 4, 7], [1, 1])
    >>> print(res.params.round(6), res.stderr.round(3))
    [0.5 2. ] [0.592 0.316]
    """
    settings = Settings(bounds, fixed, constraints, loss, options, mesh)
    errors = Noise(sigma, absolute_sigma, noise, sigma_x)
    with fit_problem(model, x, y, p0, errors, settings, tied, priors) as problem:
        return lone_result(x, *problem.solve())


def fit_multistart(
    model: Callable[..., object],
    x: PyTree,
    y: Any,
    p0: Any = None,
    *,
    key: Any,
    starts: int = 128,
    spread: PyTree = None,
    sigma: Any = None,
    sigma_x: PyTree = None,
    absolute_sigma: bool = False,
    noise: Literal["gaussian", "poisson"] = "gaussian",
    bounds: Bounds | None = None,
    fixed: PyTree = None,
    tied: Tied | None = None,
    priors: Priors | None = None,
    constraints: Constraint | Sequence[Constraint] = (),
    loss: Loss | Callable[..., object] | None = None,
    options: Options = Options(),
) -> Search:
    """Run `fit` from many starts as one batch. `key`, `starts` and `spread` are as in `multistart`.

    >>> def wave(t, amplitude, omega, phase):
    ...     return amplitude * jnp.sin(omega * t + phase)
    >>> t = np.linspace(0, 10, 100)
    >>> found = fit_multistart(wave, t, np.sin(7 * t + 1), key=0, bounds=([0, 0, -4], [5, 20, 4]))
    >>> print(found.best.params.round(9))
    [1. 7. 1.]
    """
    if p0 is None and not isinstance(model, Model):
        p0 = centre_of_bounds(bounds, fixed, "p0")
    settings = Settings(bounds, fixed, constraints, loss, options)
    errors = Noise(sigma, absolute_sigma, noise, sigma_x)
    with fit_problem(model, x, y, p0, errors, settings, tied, priors) as problem:
        as_batch, as_lone = partial(batch_result, x), partial(lone_result, x)
        return search(problem.started(), key, starts, spread, as_batch, as_lone)
