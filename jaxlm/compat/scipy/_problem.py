"""A function and SciPy's options, as callbacks for the solver."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from jaxlm.compat._function import Function, real_array
from jaxlm.compat.scipy._arguments import Arguments, is_bounded
from jaxlm.core.bounds import Box
from jaxlm.core.differences import repair
from jaxlm.manifolds.point import Point
from jaxlm.numerics import EPSILON, Array, HostArray, norm, quietly, with_callers_warnings
from jaxlm.problem.callbacks import Callbacks, Jacobian, Matrix
from jaxlm.problem.differences import Dense, Differences, Sparse, by_complex_step

# How far inside a bound at zero a function is called: no parameter in any unit is so small, and
# yet its powers stay in range.
_BESIDE_ZERO = 1e-50


class Misfit:
    """How a function's values become residuals. By default they are the residuals."""

    rounding: HostArray | float = 0.0

    def residual(self, values: HostArray) -> HostArray:
        if values.ndim > 1:
            raise ValueError(f"`fun` must return at most 1-d array_like, not shape {values.shape}.")
        return values if values.ndim else values[None]

    def jacobian(self, slopes: Matrix) -> Matrix:
        """From the derivatives of the values."""
        return slopes


@dataclass(frozen=True)
class Model:
    """The user's function and its Jacobian, as functions of the parameters alone."""

    call: Callable[[Array], ArrayLike]
    jac: Callable[[HostArray], Any] | None
    name: str
    misfit: Misfit


def _residual(
    call: Callable[[Array], ArrayLike], misfit: Misfit, name: str, x: HostArray
) -> HostArray:
    return quietly(misfit.residual)(real_array(call(x), name))


class Problem:
    """The callbacks, and counts of their use. As in SciPy, they stay strictly within bounds."""

    def __init__(
        self, model: Model, options: Arguments, x0: HostArray, lower: HostArray, upper: HostArray
    ) -> None:
        self.model, self.options = model, options
        self.jacobians, self._given = 0, None
        self._jac = model.jac and with_callers_warnings(model.jac)
        self.box, self._inner = (
            Box(lower, upper) if is_bounded(lower, upper) else None,
            (lower, upper),
        )
        if self.box is not None and options.method == "trf":
            inner = _beside(lower, 1), _beside(upper, -1)
            self._inner = self._inner if np.any(inner[0] > inner[1]) else inner
        asked = (model.jac, options.diff_step, options.jac_sparsity)
        exact = all(item is None for item in asked)
        self.function = Function(model.call, model.name, self.inside(x0), exact)
        # Compiled code neither warns nor raises on a bound.
        if self.function.is_compiled and np.all(np.isfinite(self.function(x0))):
            self._inner = lower, upper
        self.first = quietly(model.misfit.residual)(self.function(self.inside(x0)))
        self._differences = self._differences_of(len(self.first), len(x0))
        is_rough = not (model.jac or self.function.is_exact or options.jac == "cs")
        self.rows = Callbacks(
            self._residual,
            partial(self._jacobian, self._differences),
            self._differences.noise,
            options.robust(),
            self._sharpen if is_rough else None,
        )

    def inside(self, x: HostArray) -> HostArray:
        return x if self.box is None else np.minimum(np.maximum(x, self._inner[0]), self._inner[1])

    def as_given(self, jacobian: Matrix) -> Matrix | LinearOperator:
        """The Jacobian as the kind of object that the user's function returns."""
        is_operator = isinstance(self._given, LinearOperator)
        return scipy.sparse.linalg.aslinearoperator(jacobian) if is_operator else jacobian

    def _residual(self, x: HostArray) -> HostArray:
        residual = self.model.misfit.residual(self.function(self.inside(x)))
        if residual.shape != self.first.shape:
            raise ValueError(
                f"{self.model.name} gave {len(self.first)} residuals at first and now "
                f"{len(residual)}. Return the same number at every point."
            )
        return residual

    def _sharpen(self, noise: Array | float) -> Jacobian:
        return partial(self._jacobian, self._differences.sharpened(np.asarray(noise)))

    def _jacobian(self, differences: Differences, at: HostArray, residual: HostArray) -> Matrix:
        self.jacobians += 1
        x, misfit = self.inside(at), self.model.misfit
        if self._jac is not None:
            jacobian = misfit.jacobian(self._checked(self._jac(x.copy()), len(x)))
        elif self.function.is_exact:
            moved = lambda point: self._residual(point.coordinates)  # noqa: E731
            exact = misfit.jacobian(self.function.jacobian(x).reshape(-1, len(x)))
            jacobian = repair(moved, Point.of_vector(x), residual, exact, self.box)
        elif self.options.jac == "cs":
            jacobian = by_complex_step(self._complex_residual, differences.pattern, x)
        else:
            jacobian = differences(x, residual)
        if (
            x is not at
            and isinstance(jacobian, np.ndarray)
            and np.count_nonzero(x) > np.count_nonzero(at)
        ):
            # What is left of a column that would vanish on the bound is no guide.
            effects = norm(jacobian) * np.maximum(np.abs(x), 1)
            jacobian = np.where(effects < EPSILON**2 * norm(residual), 0, jacobian)
        return jacobian

    def _complex_residual(self, x: HostArray) -> HostArray:
        return self.model.misfit.residual(np.asarray(self.function.call(x)))

    def _checked(self, given: Any, columns: int) -> Matrix:
        self._given = given
        is_operator, is_sparse = isinstance(given, LinearOperator), scipy.sparse.issparse(given)
        self.options.check_jacobian(not (is_operator or is_sparse), is_operator)
        matrix = given if is_operator or is_sparse else np.atleast_2d(real_array(given, "`jac`"))
        shape = len(self.first), columns
        if matrix.shape != shape:
            raise ValueError(
                f"The return value of `jac` has wrong shape: expected {shape}, "
                f"actual {matrix.shape}."
            )
        if is_operator:
            return np.asarray(matrix @ np.eye(columns), float)
        return given.tocsr().astype(float) if is_sparse else matrix

    def _differences_of(self, rows: int, columns: int) -> Differences:
        options, model = self.options, self.model
        pattern, sparsity = Dense(columns), options.jac_sparsity
        if model.jac is None:
            options.check_jacobian(sparsity is None, False)
            if sparsity is not None:
                sparsity = sparsity if scipy.sparse.issparse(sparsity) else np.atleast_2d(sparsity)
                if sparsity.shape != (rows, columns):
                    raise ValueError(f"`jac_sparsity` has wrong shape. Use {(rows, columns)}.")
                pattern = Sparse(sparsity)
        function, each = self._residual, map
        if callable(options.workers) and not self.function.is_compiled:
            function = partial(_residual, model.call, model.misfit, model.name)
            each = options.workers
        share = None if options.diff_step is None else np.full(columns, options.diff_step, float)
        points, epsilon = 2 if options.jac == "3-point" else 1, self.function.epsilon
        noise = epsilon * model.misfit.rounding
        return Differences(function, pattern, *self._inner, points, share, epsilon, noise, each)


def _beside(bound: HostArray, side: int) -> HostArray:
    inside = np.where(bound == 0, side * _BESIDE_ZERO, np.nextafter(bound, side * np.inf))
    return np.where(np.isfinite(bound), inside, bound)
