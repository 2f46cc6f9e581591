"""Fitting a model to many data sets."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

from jax.sharding import Mesh

from jaxlm.constraints.kinds import Constraint
from jaxlm.core.options import Options
from jaxlm.fitting import stream
from jaxlm.fitting.problem import fit_problem
from jaxlm.fitting.result import FitResult
from jaxlm.inputs.problem import Settings
from jaxlm.losses import Loss
from jaxlm.pytrees import PyTree
from jaxlm.staging.context import is_eager


def fit_batch(
    model: Callable[..., Any],
    x: PyTree,
    y: Any,
    p0: Any,
    *,
    x_per_fit: bool = False,
    sigma: Any = None,
    absolute_sigma: bool = False,
    noise: Literal["gaussian", "poisson"] = "gaussian",
    bounds: tuple[PyTree, PyTree] | None = None,
    fixed: PyTree = None,
    constraints: Constraint | Sequence[Constraint] = (),
    loss: Loss | Callable[..., Any] | None = None,
    options: Options = Options(),
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Fit many data sets, as `fit` would one by one, but far faster.

    The model's output is one data set, and the axes of `y` before it are batch axes. `p0`,
    `sigma`, `bounds` and `fixed` are shared, or have the batch axes in front.

    Args:
        x_per_fit: Whether the arrays of `x` have the batch axes in front too.
        mesh: Devices that share the fits. By default, those over which the data are sharded.
        progress: Whether to show a bar. By default a long run does, in a terminal or a notebook.

    A `y` on disk (a `numpy.memmap`, an HDF5 data set or a Zarr array) is read a piece at a time.

    >>> t = np.arange(4.0)
    >>> res = fit_batch(lambda t, slope: slope * t, t, [2 * t, 3 * t], {"slope": 1.0})
    >>> res.params["slope"].round(9)
    array([2., 3.])
    """
    settings = Settings(bounds, fixed, constraints, loss, options, mesh)
    with fit_problem(
        model, x, y, p0, sigma, absolute_sigma, noise, settings, True, x_per_fit
    ) as problem:
        return stream.whole(problem, progress)


def fit_chunks(
    model: Callable[..., Any],
    x: PyTree,
    y: Any,
    p0: Any,
    *,
    chunk_size: int | None = None,
    start: int = 0,
    x_per_fit: bool = False,
    sigma: Any = None,
    absolute_sigma: bool = False,
    noise: Literal["gaussian", "poisson"] = "gaussian",
    bounds: tuple[PyTree, PyTree] | None = None,
    fixed: PyTree = None,
    constraints: Constraint | Sequence[Constraint] = (),
    loss: Loss | Callable[..., Any] | None = None,
    options: Options = Options(),
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Iterator[tuple[slice, FitResult]]:
    """`fit_batch` as an iterator: it yields a slice of the first axis of `y`, and its results.

    Args:
        chunk_size: The length of a slice. The default holds about 32 MB of data.
        start: Where to begin. To resume a job, give the `stop` of the last slice that it saved.

    >>> t = np.arange(4.0)
    >>> y = np.outer([2, 3, 4], t)
    >>> for rows, res in fit_chunks(lambda t, a: a * t, t, y, {"a": 1.0}, chunk_size=2):
    ...     print(rows, res.params["a"].round(9))
    slice(0, 2, None) [2. 3.]
    slice(2, 3, None) [4.]
    """
    if not is_eager():
        raise ValueError("fit_chunks does not work under jit, vmap or grad. Use fit_batch there.")
    settings = Settings(bounds, fixed, constraints, loss, options, mesh)
    with fit_problem(
        model, x, y, p0, sigma, absolute_sigma, noise, settings, True, x_per_fit
    ) as problem:
        return stream.chunks(problem, start, chunk_size, progress)
