"""The constraints that a user can state, as one traced vector.

At a solution, ∇cost = Σ λᵢ∇cᵢ along the parameters that are not on a bound, with λᵢ ≥ 0 for
inequalities.
"""

from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import scipy.sparse
from jax.typing import ArrayLike

from jaxlm.core.constraints import Constraints
from jaxlm.inputs.arrays import Precision, as_array
from jaxlm.inputs.functions import count_rows, objective_of, returned_array
from jaxlm.inputs.layout import Layout
from jaxlm.inputs.untraced import traced_or_plain
from jaxlm.linear.sparse.blocks import add_rows, flatten, take_rows
from jaxlm.numerics import Array, as_real, dot, namespace
from jaxlm.problems.task import Task
from jaxlm.pytrees import PyTree, pytree, static
from jaxlm.tracing.proxy import unwrapped


@pytree
class Equality:
    """fn(x) = 0, for a function of the parameters that returns a scalar or an array.

    >>> on_circle = Equality(lambda x: x @ x - 1)
    """

    fn: Callable[[PyTree], ArrayLike] = static()


@pytree
class Inequality:
    """fn(x) ≥ 0, for a function of the parameters that returns a scalar or an array.

    >>> in_disc = Inequality(lambda x: 1 - x @ x)
    """

    fn: Callable[[PyTree], ArrayLike] = static()


@pytree
class LinearEquality:
    """Ax = b, where x is the parameters flattened in JAX's order. A may be a SciPy sparse matrix.

    >>> sums_to_one = LinearEquality([[1, 1, 1]], [1])
    """

    A: ArrayLike
    b: ArrayLike


@pytree
class LinearInequality:
    """Ax ≥ b, where x is the parameters flattened in JAX's order. A may be a SciPy sparse matrix.

    >>> ordered = LinearInequality([[-1, 1]], [0])
    """

    A: ArrayLike
    b: ArrayLike


Constraint = Equality | Inequality | LinearEquality | LinearInequality


def read_constraints(
    given: Constraint | Iterable[Constraint] | None,
    layout: Layout,
    precision: Precision,
    as_given: Callable[[Sequence[object]], PyTree] | None = None,
) -> Constraints | None:
    """`as_given` builds the user's tree from the parts, if that is not the layout's own."""
    items = [given] if isinstance(given, Constraint) or callable(given) else list(given or ())
    functions = [_function_of(item, layout, precision, as_given) for item in items]
    if not functions:
        return None
    examples, samples = (layout.examples(precision), ()), (layout.parts, ())
    function = traced_or_plain(
        lambda parts, _: [f(parts) for f in functions], "A constraint", examples, samples
    )
    pairs = zip(items, function.computation.result, strict=True)
    runs = tuple((value.size, isinstance(item, Equality | LinearEquality)) for item, value in pairs)
    if not any(count for count, _ in runs):
        return None
    rows = count_rows(function, "A constraint").real
    return Constraints(objective_of(function, rows, layout.size), runs)


def split_multipliers(task: Task, multipliers: Array | None) -> tuple[Array, ...]:
    """One array for each constraint, shaped like its value."""
    if task.constraints is None or multipliers is None:
        return ()
    pieces, start = [], 0
    for result in task.functions[1].function.computation.result:
        end = start + result.size
        pieces.append(multipliers[..., start:end].reshape(multipliers.shape[:-1] + result.shape))
        start = end
    return tuple(pieces)


def _function_of(
    item: object,
    layout: Layout,
    precision: Precision,
    as_given: Callable[[Sequence[object]], PyTree] | None,
) -> Callable[[Sequence[object]], Array]:
    if not isinstance(item, Constraint):
        raise TypeError(
            f"constraints holds a {type(item).__name__}. Use jaxlm.Equality, Inequality, "
            "LinearEquality or LinearInequality."
        )
    if isinstance(item, Equality | Inequality):
        return lambda parts: _real_valued(item.fn((as_given or layout.build)(parts)))
    if any(slot.kind != "real" for slot in layout.slots):
        raise ValueError("A linear constraint needs real parameters. Use Equality or Inequality.")
    stored = scipy.sparse.coo_array(item.A) if scipy.sparse.issparse(item.A) else None
    matrix = precision.cast(as_array(item.A if stored is None else stored.data, "A constraint's A"))
    target = precision.cast(as_array(item.b, "A constraint's b"))
    if stored is None and matrix.ndim == 1:
        matrix = matrix[None]
    shape = matrix.shape if stored is None else stored.shape
    if shape[1:] != (layout.size,) or target.shape not in ((), shape[:1]):
        raise ValueError(
            f"A linear constraint has A of shape {shape} and b of shape {target.shape}. "
            f"Give A {layout.size} columns, one for each parameter, and b one entry for each row."
        )

    def linear(parts: Sequence[object]) -> Array:
        parts = unwrapped(parts)
        x = flatten(parts if as_given is None else jax.tree.leaves(as_given(parts)))
        if stored is None:
            return dot(matrix, x) - target
        sums = namespace(x).zeros(shape[0], x.dtype)
        return add_rows(sums, stored.row, matrix * take_rows(x, stored.col)) - target

    return linear


def _real_valued(value: object) -> Array:
    array = returned_array(value, "A constraint")
    if array.dtype == bool:
        raise TypeError(
            "A constraint returned booleans. Return a value to be zero, or at least zero."
        )
    return as_real(array.ravel()) if jnp.iscomplexobj(array) else array
