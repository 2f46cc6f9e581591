"""SciPy's arguments, checked and refused as SciPy does, and translated into `Callbacks`."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from jaxlm import losses
from jaxlm.compat._function import Function, real_array
from jaxlm.core.bounds import Box
from jaxlm.core.differences import repair_jacobian
from jaxlm.core.rows import Robust
from jaxlm.losses import Derivatives, closed_form
from jaxlm.manifolds.point import Point
from jaxlm.numerics import EPSILON, Array, HostArray, ignore_fp_errors, norm, with_callers_warnings
from jaxlm.problems import given_pattern
from jaxlm.problems.callbacks import Callbacks, Jacobian, Tolerances
from jaxlm.problems.differences import (
    DensePattern,
    Differences,
    Matrix,
    SparsePattern,
    by_complex_step,
)

AnyBounds: TypeAlias = Sequence[ArrayLike] | HostArray | Bounds

_LOSSES = {
    "linear": None,
    "huber": losses.Huber(),
    "soft_l1": losses.SoftL1(),
    "cauchy": losses.Cauchy(),
    "arctan": losses.Arctan(),
}
_SCHEMES = ("2-point", "3-point", "cs")
_LSMR_OPTIONS = frozenset("atol btol conlim damp maxiter regularize show x0".split())
# The optimality that SciPy's default `ftol` stands for. At a stall, nothing tighter is asked.
_STALLED_TOLERANCE = 1e-4
# A residual this far below its start, and below one, has nothing left to remove.
_ZERO_TOLERANCE = 1e-14
# The frames from a check in this module up to the user's call, for warnings.
_STACK_LEVEL = 3
# How far inside a bound at zero a function is called: no parameter in any unit is so small, and
# yet its powers stay in range.
_BESIDE_ZERO = 1e-50


def _loss_derivatives(loss: Callable[..., ArrayLike], z: Array) -> Derivatives:
    """SciPy's losses give ρ″ and not zρ″, and are never shown a z that is not finite."""
    rho = np.array(loss(np.array(z)), float) if np.isfinite(z).all() else np.array([z, z, z])
    if rho.shape != (3, len(z)):
        raise ValueError(
            f"The return value of `loss` callable has wrong shape. Return rho and its first two "
            f"derivatives, of shape {(3, len(z))}."
        )
    return rho[0], rho[1], rho[2] * z


@dataclass(frozen=True)
class Arguments:
    """The options of `least_squares`, with SciPy's names and defaults."""

    jac: str | Callable[..., object] = "2-point"
    method: str = "trf"
    ftol: float | None = 1e-8
    xtol: float | None = 1e-8
    gtol: float | None = 1e-8
    x_scale: ArrayLike | None = None
    loss: str | Callable[..., ArrayLike] = "linear"
    f_scale: float = 1.0
    diff_step: ArrayLike | None = None
    tr_solver: str | None = None
    tr_options: Mapping[str, object] | None = None
    jac_sparsity: ArrayLike | Matrix | None = None
    max_nfev: int | None = None
    verbose: int = 0
    callback: Callable[..., object] | None = None
    workers: Callable[..., Iterable[HostArray]] | int | None = None

    def check(self, x0: ArrayLike, bounds: AnyBounds) -> tuple[HostArray, HostArray, HostArray]:
        """Check all the arguments, and return the start with its lower and upper bounds."""
        self._check_choices()
        if np.iscomplexobj(x0):
            raise ValueError("`x0` must be real. Give real and imaginary parts separately.")
        start = np.array(x0, float, ndmin=1)
        if start.ndim > 1 or not start.size:
            raise ValueError(f"`x0` must have at most 1 dimension and an entry, not {start.shape}.")
        lower, upper = bounds_of(bounds, len(start))
        if self.method == "lm" and is_bounded(lower, upper):
            raise ValueError("Method 'lm' doesn't support bounds. Use method='trf'.")
        if lower.shape != start.shape or upper.shape != start.shape:
            raise ValueError("Inconsistent shapes between bounds and `x0`.")
        if np.any(lower >= upper):
            raise ValueError("Each lower bound must be strictly less than each upper bound.")
        if not np.all((lower <= start) & (start <= upper)):
            raise ValueError("Initial guess is outside of provided bounds")
        self._check_scale(start.shape)
        given = {"ftol": self.ftol, "xtol": self.xtol, "gtol": self.gtol}
        tiny = [name for name, value in given.items() if value is None or value < EPSILON]
        for name in (name for name in tiny if given[name] is not None):
            message = f"Setting `{name}` below the machine epsilon ({EPSILON:.2e}) disables it."
            warnings.warn(message, stacklevel=_STACK_LEVEL)
        if len(tiny) >= (1 if self.method == "lm" else len(given)):
            which = "All tolerances" if self.method == "lm" else "At least one of the tolerances"
            raise ValueError(f"{which} must be higher than machine epsilon ({EPSILON:.2e}).")
        if self.method == "lm" and self.callback is not None:
            message = "Callback function specified, but not supported with `lm` method."
            warnings.warn(message, stacklevel=_STACK_LEVEL)
        return start, lower, upper

    def check_jacobian(self, is_dense: bool, is_operator: bool) -> None:
        if not is_dense and self.method == "lm":
            raise ValueError("method='lm' works only with dense Jacobian matrices.")
        if not is_dense and self.tr_solver == "exact":
            raise ValueError("tr_solver='exact' works only with dense Jacobian matrices.")
        if is_operator and isinstance(self.x_scale, str):
            raise ValueError("x_scale='jac' can't be used when `jac` returns LinearOperator.")
        unknown = set(self.tr_options or ()) - _LSMR_OPTIONS
        if unknown and (self.tr_solver == "lsmr" or not is_dense):
            raise TypeError(f"`tr_options` has {sorted(unknown)}. Use {sorted(_LSMR_OPTIONS)}.")

    def robust(self) -> Robust | None:
        rho: Callable[[Array], Derivatives] | None
        if callable(self.loss):
            rho = partial(_loss_derivatives, with_callers_warnings(self.loss))
        else:
            rho = closed_form(_LOSSES[self.loss])
        return None if rho is None else Robust(rho, np.abs(np.array(self.f_scale, float)), 1)

    def tolerances(self) -> Tolerances:
        """A full step would lower the cost by the square of the optimality, hence √ftol."""
        fast = max(self.ftol or 0, self.xtol or 0, self.gtol or 0)
        slow = max(fast, (self.ftol or 0) ** 0.5)
        return Tolerances(fast, slow, stalled=max(slow, _STALLED_TOLERANCE), zero=_ZERO_TOLERANCE)

    def _check_choices(self) -> None:
        if self.method not in ("trf", "dogbox", "lm"):
            raise ValueError("`method` must be 'trf', 'dogbox' or 'lm'.")
        if not (callable(self.jac) or (isinstance(self.jac, str) and self.jac in _SCHEMES)):
            raise ValueError("`jac` must be '2-point', '3-point', 'cs' or callable.")
        if self.tr_solver not in (None, "exact", "lsmr"):
            raise ValueError("`tr_solver` must be None, 'exact' or 'lsmr'.")
        if not (callable(self.loss) or self.loss in _LOSSES):
            raise ValueError(f"`loss` must be one of {list(_LOSSES)} or a callable.")
        if self.method == "lm" and self.loss != "linear":
            raise ValueError("method='lm' supports only 'linear' loss function.")
        if self.loss != "linear" and not 0 < abs(self.f_scale) < np.inf:
            raise ValueError("`f_scale` must be a positive number: the size of an inlier.")
        if self.verbose not in (0, 1, 2):
            raise ValueError("`verbose` must be in [0, 1, 2].")
        if self.max_nfev is not None and self.max_nfev <= 0:
            raise ValueError("`max_nfev` must be None or positive integer.")

    def _check_scale(self, shape: tuple[int, ...]) -> None:
        if self.x_scale is None or (isinstance(self.x_scale, str) and self.x_scale == "jac"):
            return
        scale = np.asarray(self.x_scale)
        if scale.dtype.kind not in "iuf" or not np.all((scale > 0) & (scale < np.inf)):
            raise ValueError("`x_scale` must be 'jac' or array_like with positive numbers.")
        if scale.shape not in ((), shape):
            raise ValueError("Inconsistent shapes between `x_scale` and `x0`.")


def bounds_of(bounds: AnyBounds, count: int) -> tuple[HostArray, HostArray]:
    # `Bounds` turns scalars into arrays of one entry.
    pair = (bounds.lb.squeeze(), bounds.ub.squeeze()) if isinstance(bounds, Bounds) else bounds
    if len(pair) != 2:
        raise ValueError("`bounds` must contain 2 elements.")
    lower, upper = (np.full(np.shape(side) or count, side, float) for side in pair)
    return lower, upper


def is_bounded(lower: HostArray, upper: HostArray) -> bool:
    return bool(np.any(lower != -np.inf) or np.any(upper != np.inf))


class Misfit:
    """How a function's values become residuals. By default they are the residuals."""

    # The size of the data in each residual, whose rounding adds to that of the values.
    data_size: HostArray | float = 0.0

    def residual(self, values: HostArray) -> HostArray:
        if values.ndim > 1:
            raise ValueError(f"`fun` must return at most 1-d array_like, not shape {values.shape}.")
        return values if values.ndim else values[None]

    def jacobian(self, slopes: Matrix) -> Matrix:
        """The Jacobian of the residuals, from that of the values."""
        return slopes


@dataclass(frozen=True)
class Model:
    """The user's function and its Jacobian, as functions of the parameters alone."""

    call: Callable[[Array], ArrayLike]
    jac: Callable[[HostArray], object] | None
    name: str
    misfit: Misfit


def _residual_in_worker(model: Model, x: HostArray) -> HostArray:
    return ignore_fp_errors(model.misfit.residual)(real_array(model.call(x), model.name))


class ScipyProblem:
    """A model and its options as `rows`. As in SciPy, "trf" calls it strictly within the bounds."""

    def __init__(
        self, model: Model, options: Arguments, x0: HostArray, lower: HostArray, upper: HostArray
    ) -> None:
        self.model, self.options = model, options
        self.jacobian_count, self._jac_is_operator = 0, False
        self._jac = model.jac and with_callers_warnings(model.jac)
        self.box = Box(lower, upper) if is_bounded(lower, upper) else None
        self._inner = lower, upper
        if self.box is not None and options.method == "trf":
            inner = _just_inside(lower, 1), _just_inside(upper, -1)
            self._inner = self._inner if np.any(inner[0] > inner[1]) else inner
        exact = model.jac is None and options.diff_step is None and options.jac_sparsity is None
        function = Function(model.call, model.name, self.inside(x0), model.misfit.residual, exact)
        self.function = function
        # Compiled code neither warns nor raises on a bound.
        if function.is_compiled and np.isfinite(ignore_fp_errors(function.at_vector)(x0)).all():
            self._inner = lower, upper
        self.first_residual = ignore_fp_errors(self._residual)(x0)
        self._differences = self._differences_of(len(self.first_residual), len(x0))
        is_rough = not (model.jac or function.is_exact or options.jac == "cs")
        self.rows = Callbacks(
            residual=self._residual,
            jacobian=partial(self._jacobian, self._differences),
            noise=self._differences.noise,
            loss=options.robust(),
            better_jacobian=self._central_jacobian if is_rough else None,
        )

    def inside(self, x: HostArray) -> HostArray:
        return x if self.box is None else np.minimum(np.maximum(x, self._inner[0]), self._inner[1])

    def as_given(self, jacobian: Matrix) -> Matrix | LinearOperator:
        """The Jacobian as the kind of object that the user's function returns."""
        return aslinearoperator(jacobian) if self._jac_is_operator else jacobian

    def check_pattern(self, x: Point) -> None:
        if isinstance(self._differences.pattern, SparsePattern):
            given_pattern.check_pattern(self.rows, self.box, x)

    def _residual(self, x: HostArray) -> HostArray:
        return self.function.at_vector(self.inside(x))

    def _central_jacobian(self, noise: Array | float) -> Jacobian:
        return partial(self._jacobian, self._differences.central(np.asarray(noise)))

    def _jacobian(self, differences: Differences, at: HostArray, residual: HostArray) -> Matrix:
        self.jacobian_count += 1
        x, misfit = self.inside(at), self.model.misfit
        if self._jac is not None:
            jacobian = misfit.jacobian(self._checked(self._jac(x.copy()), len(x)))
        elif self.function.is_exact:
            moved = lambda point: self._residual(point.coordinates)  # noqa: E731
            exact = misfit.jacobian(self.function.jacobian(x).reshape(-1, len(x)))
            jacobian = repair_jacobian(moved, Point.of_vector(x), residual, exact, self.box)
        elif self.options.jac == "cs":
            jacobian = by_complex_step(self._complex_residual, differences.pattern, x)
        else:
            jacobian = differences(x, residual)
        is_moved_off_zero = x is not at and np.count_nonzero(x) > np.count_nonzero(at)
        if is_moved_off_zero and isinstance(jacobian, np.ndarray):
            # What is left of a column that would vanish on the bound is no guide.
            effects = norm(jacobian) * np.maximum(np.abs(x), 1)
            jacobian = np.where(effects < EPSILON**2 * norm(residual), 0, jacobian)
        return jacobian

    def _complex_residual(self, x: HostArray) -> HostArray:
        return self.model.misfit.residual(np.asarray(self.function.uncompiled(x)))

    def _checked(self, given: Any, columns: int) -> Matrix:
        is_operator, is_sparse = isinstance(given, LinearOperator), issparse(given)
        self._jac_is_operator = is_operator
        self.options.check_jacobian(not (is_operator or is_sparse), is_operator)
        matrix = given if is_operator or is_sparse else np.atleast_2d(real_array(given, "`jac`"))
        shape = len(self.first_residual), columns
        if matrix.shape != shape:
            raise ValueError(
                f"The return value of `jac` has wrong shape: expected {shape}, "
                f"actual {matrix.shape}."
            )
        if is_operator:
            return np.asarray(matrix @ np.eye(columns), float)
        return given.tocsr().astype(float) if is_sparse else matrix

    def _differences_of(self, rows: int, columns: int) -> Differences:
        options, model, epsilon = self.options, self.model, self.function.epsilon
        pattern, sparsity, step = DensePattern(columns), options.jac_sparsity, options.diff_step
        if model.jac is None:
            options.check_jacobian(is_dense=sparsity is None, is_operator=False)
        if model.jac is None and sparsity is not None:
            matrix: Matrix = sparsity if issparse(sparsity) else np.atleast_2d(sparsity)
            if matrix.shape != (rows, columns):
                raise ValueError(f"`jac_sparsity` has wrong shape. Use {(rows, columns)}.")
            pattern = SparsePattern(matrix)
        differences = Differences(
            self._residual,
            pattern,
            *self._inner,
            points=2 if options.jac == "3-point" else 1,
            epsilon=epsilon,
            noise=epsilon * model.misfit.data_size,
            relative_step=None if step is None else np.full(columns, step, float),
        )
        if callable(options.workers) and not self.function.is_compiled:
            differences.function = partial(_residual_in_worker, model)
            differences.mapper = options.workers
        return differences


def _just_inside(bound: HostArray, side: int) -> HostArray:
    inside = np.where(bound == 0, side * _BESIDE_ZERO, np.nextafter(bound, side * np.inf))
    return np.where(np.isfinite(bound), inside, bound)
