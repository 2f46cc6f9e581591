"""A user's function of one vector, for SciPy's and Octave's interfaces.

It is first called on a NumPy array, as the original libraries do. Only a function that answers
with JAX arrays is then traced, and compiled if its trace gives the same values.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxlm.codegen.cache import compiled_partial
from jaxlm.inputs.functions import objective_of, traced
from jaxlm.manifolds.point import Point
from jaxlm.numerics import EPSILON, Array, HostArray, ignore_fp_errors, with_callers_warnings
from jaxlm.problems.objective import Objective
from jaxlm.problems.on_host import HostFunction, is_worth_optimizing

# Compiled code may round differently, in float32 too, but it must not give another function.
_AGREEMENT = 1e-5


def _values(objective: Objective, x: Array) -> Array:
    return objective.residual(Point.of_vector(x))[None]


def _values_and_columns(objective: Objective, x: Array) -> Array:
    values, jacobian = objective.linearize(Point.of_vector(x))
    return jnp.vstack([values, jacobian.T])


class Function(HostFunction[HostArray]):
    """`to_rows(call(x))` in float64, to be used under x64. The constructor makes the first call.

    It has an exact `jacobian` if it is written in JAX and the caller `wants_jacobian`.
    """

    def __init__(
        self,
        call: Callable[[Array], ArrayLike],
        name: str,
        start: HostArray,
        to_rows: Callable[[HostArray], HostArray],
        wants_jacobian: bool,
    ) -> None:
        self.uncompiled = with_callers_warnings(call)
        super().__init__(self.uncompiled, name, lambda answer: to_rows(real_array(answer, name)))
        answer = call(start.copy())
        values = real_array(answer, name)
        is_single = getattr(answer, "dtype", None) == np.float32
        self.epsilon = float(np.finfo(np.float32).eps) if is_single else EPSILON
        self._to_rows, self._values_shape, self.is_compiled = to_rows, values.shape, False
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(answer)):
            values = self._compile(start, values, wants_jacobian)
        self.is_exact = self.is_compiled and wants_jacobian
        rows = ignore_fp_errors(to_rows)(values)
        self.shape = rows.shape
        self.remember(start, rows)

    def jacobian(self, x: HostArray) -> HostArray:
        """The Jacobian of `call`, before `to_rows`, with the parameters last. It may hold NaN."""
        self.at_vector(x)
        return self._table[1:].T.reshape(*self._values_shape, len(x))

    def _compile(self, start: HostArray, expected: HostArray, with_jacobian: bool) -> HostArray:
        """Go over to compiled code if it gives the `expected` values. Returns the values to use."""
        table = _values_and_columns if with_jacobian else _values
        example = [jax.ShapeDtypeStruct(start.shape, start.dtype)]
        try:
            function = traced(lambda x, _: jnp.asarray(self.uncompiled(*x)), self.name, example, ())
            result = function.computation.result
            objective = objective_of(function, result.size, start.size)
            optimize = is_worth_optimizing(objective, start.size)
            table_at = compiled_partial(table, objective, start, optimize)
            self._table: HostArray = np.asarray(table_at(start.copy()))
        except Exception:
            # The function needs numbers, and has just worked on them.
            return expected
        values: HostArray = self._table[0].reshape(result.shape)
        if not (jnp.issubdtype(result.dtype, jnp.floating) and _agree(values, expected)):
            return expected
        self.call, self.read, self.is_compiled = table_at, self._read_table, True
        self.epsilon = float(np.finfo(result.dtype).eps)
        return values

    def _read_table(self, table: Array) -> HostArray:
        self._table = np.asarray(table)
        return self._to_rows(self._table[0].reshape(self._values_shape))


def real_array(answer: object, name: str) -> HostArray:
    """A float64 copy of what the function `name` returned."""
    if type(answer) is np.ndarray and answer.dtype == float:
        return answer.copy()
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
