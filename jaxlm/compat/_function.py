"""A user's function of one vector: compiled if JAX can trace it, and called as it is otherwise.

Tracing runs a function on placeholders, which a function with effects would notice. So only one
that is plainly pure is traced at once. Any other is first called on numbers, as the original
libraries would, and is traced only if it answers with JAX arrays and its trace gives the same.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.compat._purity import is_pure
from jaxlm.core.objective import Objective
from jaxlm.inputs.functions import objective_of, traced
from jaxlm.manifolds.point import Point, Slot
from jaxlm.staging.cache import compiled

# Compiled code may round differently, in float32 too, but it must not give another function.
_AGREEMENT = 1e-5


@compiled
def _evaluate(objective: Objective, x: Any) -> jax.Array:
    return objective.residual(Point(x, (), (Slot("real", x.shape),)))[None]


@compiled
def _linearize(objective: Objective, x: Any) -> jax.Array:
    values, jacobian = objective.linearize(Point(x, (), (Slot("real", x.shape),)))
    return jnp.vstack([values, jacobian.T])


class Function:
    """`call(x)` as a function with float64 results, to be used within a scope of x64.

    `parts` are the user's function and what `call` passes to it besides `x`. The function gets
    an exact `jacobian` if that is `wanted` and it can be traced.
    """

    def __init__(
        self,
        call: Callable[[Any], Any],
        name: str,
        start: np.ndarray,
        parts: tuple[Any, ...],
        wanted: bool,
    ) -> None:
        self.call, self.name = call, name
        self.epsilon = float(np.finfo(float).eps)
        self._objective: Objective | None = None
        self._run = _linearize if wanted else _evaluate
        pure = is_pure(*parts)
        if pure and wanted and self._compile(start):
            return
        answer = call(start.copy())
        self._at, self._value = start.copy(), self._real(answer)
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(answer)):
            expected = self._value
            if not (pure and wanted) and self._compile(start) and not _agree(self._value, expected):
                self._objective, self._value = None, expected

    @property
    def is_compiled(self) -> bool:
        return self._objective is not None

    @property
    def is_exact(self) -> bool:
        return self.is_compiled and self._run is _linearize

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The value, which is remembered for the last point."""
        if not np.array_equal(x, self._at):
            if self._objective is None:
                self._value = self._real(self.call(x.copy()))
            else:
                self._table = np.asarray(self._run(self._objective, x.copy()))
                self._value = self._table[0].reshape(self._value.shape)
            self._at = x.copy()
        return self._value

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """The value's axes, followed by one for the parameters. It may hold NaN."""
        shape = self(x).shape
        return self._table[1:].T.reshape(*shape, len(x))

    def _compile(self, start: np.ndarray) -> bool:
        example = [jax.ShapeDtypeStruct(start.shape, start.dtype)]
        try:
            function = traced(lambda x, _: jnp.asarray(self.call(*x)), self.name, example, ())
            result = function.computation.result
            if not jnp.issubdtype(result.dtype, jnp.floating):
                return False
            objective = objective_of(function, result.size, start.size)
            self._table = np.asarray(self._run(objective, start.copy()))
        except Exception:
            # Whatever is really wrong with the function, a call on numbers raises it again.
            return False
        self.epsilon = float(jnp.finfo(result.dtype).eps)
        self._objective, self._at = objective, start.copy()
        self._value = self._table[0].reshape(result.shape)
        return True

    def _real(self, answer: Any) -> np.ndarray:
        array = real_array(answer, self.name)
        if getattr(answer, "dtype", None) == np.float32:
            self.epsilon = float(np.finfo(np.float32).eps)
        return array


def real_array(answer: Any, name: str) -> np.ndarray:
    """A float64 copy, since a function may fill the same buffer again."""
    array = np.ma.filled(answer, 0) if np.ma.isMaskedArray(answer) else np.asarray(answer)
    if answer is None or array.dtype.kind not in "biufO":
        kind = "None" if answer is None else f"values of type {array.dtype}"
        raise TypeError(
            f"{name} returned {kind}. Return real numbers, with the real and imaginary parts of "
            "complex ones as separate entries."
        )
    return np.array(array, float)


def _agree(found: np.ndarray, expected: np.ndarray) -> bool:
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    return found.shape == expected.shape and np.allclose(
        found, expected, _AGREEMENT, _AGREEMENT * size, equal_nan=True
    )


def mended(jacobian: np.ndarray, differences: Callable[[], np.ndarray]) -> np.ndarray:
    """Take from finite differences the entries that autodiff left NaN or infinite."""
    finite = np.isfinite(jacobian)
    return jacobian if finite.all() else np.where(finite, jacobian, differences())


def complex_step(
    call: Callable[[np.ndarray], Any], x: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    """J times a tiny `direction`, without cancellation, for an analytic function."""
    return np.array(np.asarray(call(x + 1j * direction)).imag, float)
