"""A user's function of one vector, which is called on NumPy arrays as the original libraries do.

Only one that answers with JAX arrays is then traced, and compiled if its trace gives the same.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxlm.codegen.cache import compiled_partial
from jaxlm.inputs.functions import objective_of, traced
from jaxlm.manifolds.point import Point
from jaxlm.numerics import EPSILON, Array, HostArray, with_callers_warnings
from jaxlm.problems.objective import Objective
from jaxlm.problems.on_host import is_heavy

# Compiled code may round differently, in float32 too, but it must not give another function.
_AGREEMENT = 1e-5


def _values(objective: Objective, x: Array) -> Array:
    return objective.residual(Point.of_vector(x))[None]


def _values_and_columns(objective: Objective, x: Array) -> Array:
    values, jacobian = objective.linearize(Point.of_vector(x))
    return jnp.vstack([values, jacobian.T])


class Function:
    """`call(x)` as a function with float64 results, to be used within a scope of x64.

    It has an exact `jacobian` if that is `wanted` and the function is written in JAX.
    """

    def __init__(
        self, call: Callable[[Array], ArrayLike], name: str, start: HostArray, wanted: bool
    ) -> None:
        self.call, self.name, self.epsilon = with_callers_warnings(call), name, EPSILON
        self._table_at: Callable[[HostArray], Array] | None = None
        answer = call(start.copy())
        self._at, self._value = start.tobytes(), self._real(answer)
        if type(answer) is not np.ndarray and _holds_jax_array(answer):
            self._compile(start, _values_and_columns if wanted else _values)
        self.is_compiled = self._table_at is not None
        self.is_exact = self.is_compiled and wanted

    def __call__(self, x: HostArray) -> HostArray:
        """The value, which is remembered for the last point."""
        if (at := x.tobytes()) != self._at:
            if self._table_at is None:
                self._value = self._real(self.call(x.copy()))
            else:
                self._table = np.asarray(self._table_at(x.copy()))
                self._value = self._table[0].reshape(self._value.shape)
            self._at = at
        return self._value

    def jacobian(self, x: HostArray) -> HostArray:
        """The value's axes, followed by one for the parameters. It may hold NaN."""
        shape = self(x).shape
        return self._table[1:].T.reshape(*shape, len(x))

    def _compile(self, start: HostArray, table: Callable[[Objective, Array], Array]) -> None:
        example = [jax.ShapeDtypeStruct(start.shape, start.dtype)]
        try:
            function = traced(lambda x, _: jnp.asarray(self.call(*x)), self.name, example, ())
            result = function.computation.result
            objective = objective_of(function, result.size, start.size)
            table_at = compiled_partial(table, objective, start, is_heavy(objective, start.size))
            self._table = np.asarray(table_at(start.copy()))
        except Exception:
            # The function needs numbers, and has just worked on them.
            return
        value = self._table[0].reshape(result.shape)
        if jnp.issubdtype(result.dtype, jnp.floating) and _agree(value, self._value):
            self._table_at, self._value = table_at, value
            self.epsilon = float(np.finfo(result.dtype).eps)

    def _real(self, answer: ArrayLike) -> HostArray:
        if type(answer) is np.ndarray and answer.dtype == float:
            return answer.copy()
        if getattr(answer, "dtype", None) == np.float32:
            self.epsilon = float(np.finfo(np.float32).eps)
        return real_array(answer, self.name)


def _holds_jax_array(answer: object) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(answer))


def real_array(answer: object, name: str) -> HostArray:
    """A float64 copy, since a function may fill the same buffer again."""
    array = answer.filled(0) if isinstance(answer, np.ma.MaskedArray) else np.asarray(answer)
    if answer is None or array.dtype.kind not in "biufO":
        kind = "None" if answer is None else f"values of type {array.dtype}"
        raise TypeError(
            f"{name} returned {kind}. Return real numbers, with the real and imaginary parts of "
            "complex ones as separate entries."
        )
    return np.array(array, float)


def _agree(found: HostArray, expected: HostArray) -> bool:
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    return found.shape == expected.shape and np.allclose(
        found, expected, _AGREEMENT, _AGREEMENT * size, equal_nan=True
    )
