"""The constraints that a user can state.

At a solution, ∇cost = Σ λᵢ∇cᵢ along the parameters that are not on a bound, with λᵢ ≥ 0 for
inequalities.
"""

from collections.abc import Callable

from jax.typing import ArrayLike

from jaxlm.pytrees import PyTree, pytree, static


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
    """Ax = b, where x is the parameters flattened in JAX's order.

    >>> sums_to_one = LinearEquality([[1, 1, 1]], [1])
    """

    A: ArrayLike
    b: ArrayLike


@pytree
class LinearInequality:
    """Ax ≥ b, where x is the parameters flattened in JAX's order.

    >>> ordered = LinearInequality([[-1, 1]], [0])
    """

    A: ArrayLike
    b: ArrayLike


Constraint = Equality | Inequality | LinearEquality | LinearInequality
