"""Fitting a model from many starts."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

from jaxlm.constraints.kinds import Constraint
from jaxlm.core.options import Options
from jaxlm.fitting.problem import fit_problem
from jaxlm.fitting.result import fit_result, lone_result
from jaxlm.inputs.problem import Settings
from jaxlm.inputs.starts import centre_of
from jaxlm.losses import Loss
from jaxlm.pytrees import PyTree
from jaxlm.results.search import Search, search


def fit_multistart(
    model: Callable[..., Any],
    x: PyTree,
    y: Any,
    p0: Any = None,
    *,
    key: Any,
    starts: int = 128,
    spread: PyTree = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    noise: Literal["gaussian", "poisson"] = "gaussian",
    bounds: tuple[PyTree, PyTree] | None = None,
    fixed: PyTree = None,
    constraints: Constraint | Sequence[Constraint] = (),
    loss: Loss | Callable[..., Any] | None = None,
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
    p0 = centre_of(bounds, fixed, "p0") if p0 is None else p0
    settings = Settings(bounds, fixed, constraints, loss, options)
    with fit_problem(model, x, y, p0, sigma, absolute_sigma, noise, settings) as problem:
        return search(problem, key, starts, spread, fit_result, partial(lone_result, model, x))
