"""Robust losses, which limit the pull of outliers.

With a loss ρ of scale C, each squared residual z = r² adds ½ C² ρ(z / C²) to the cost, in place of
½ z. This is the meaning of SciPy's `f_scale`: residuals well below C count as usual.

A complex residual has z = |r|². With `block=k`, each run of k consecutive residuals has one z,
their sum of squares, so that a point with k coordinates is an outlier as a whole or not at all.
"""

from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from functools import cache
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxlm.numerics import Array, namespace, reciprocal_root, where
from jaxlm.pytrees import pytree, static, without_init

__all__ = ["Arctan", "Cauchy", "GemanMcClure", "Huber", "Loss", "SoftL1", "Tukey"]

# ρ − ρ(0), ρ′ and zρ″.
Derivatives = tuple[Array, Array, Array]
# The names of a loss's traced attributes, and its other attributes by name.
_Structure = tuple[tuple[str, ...], tuple[tuple[str, Hashable], ...]]


class _Registered:
    def __new__(cls, *args: object, **kwargs: object) -> Self:
        _register(cast(type, cls))
        return super().__new__(cls)


@pytree
class Loss(_Registered):
    """The base of all losses. For a loss of your own, define `rho` in a subclass.

    >>> class Welsch(Loss):
    ...     def rho(self, z):
    ...         return -jnp.expm1(-z)
    >>> Welsch(2.0)
    Welsch(scale=2.0, block=1)
    """

    scale: ArrayLike = 1.0
    block: int = static(default=1)

    def rho(self, z: Array) -> Array:
        """ρ at a scalar z ≥ 0. It rises from ρ(0) = 0, normally with slope one."""
        raise NotImplementedError(f"{type(self).__name__} must define rho(self, z).")


@cache
def _register(cls: type) -> None:
    """Let JAX carry a user's loss. Its scale and its arrays are traced, and all else is hashed.

    This waits for the first instance, since the user may register the class in another way.
    """

    def flatten(loss: object) -> tuple[list[object], _Structure]:
        rest = dict(vars(loss))
        names = tuple(
            k for k, v in rest.items() if k == "scale" or isinstance(v, np.ndarray | jax.Array)
        )
        return [rest.pop(name) for name in names], (names, tuple(rest.items()))

    def unflatten(structure: _Structure, leaves: Iterable[object]) -> object:
        names, hashed = structure
        return without_init(cls, **dict(zip(names, leaves, strict=True)), **dict(hashed))

    with suppress(ValueError):
        jax.tree_util.register_pytree_node(cls, flatten, unflatten)


class _ClosedForm(Loss):
    """A loss whose derivatives are written out, for NumPy and JAX alike."""

    def rho(self, z: Array) -> Array:
        return self._derivatives(z)[0]

    @staticmethod
    def _derivatives(z: Array) -> Derivatives:
        raise NotImplementedError


def closed_form(loss: object) -> Callable[[Array], Derivatives] | None:
    """The derivatives of a built-in loss, unless a subclass has given it another `rho`."""
    if isinstance(loss, _ClosedForm) and type(loss).rho is _ClosedForm.rho:
        return loss._derivatives
    return None


def by_autodiff(rho: Callable[[Array], Array], z: Array) -> Derivatives:
    one = jnp.ones_like(z)
    (value, first), (_, second) = jax.jvp(lambda z: jax.jvp(rho, (z,), (one,)), (z,), (z,))
    return value - rho(jnp.zeros_like(z)), first, second


@pytree
class Huber(_ClosedForm):
    """ρ = z up to 1, then 2√z − 1."""

    @staticmethod
    def _derivatives(z: Array) -> Derivatives:
        inside = z <= 1
        slope = reciprocal_root(where(inside, 1, z))
        return where(inside, z, 2 * z * slope - 1), slope, where(inside, 0, -slope / 2)


@pytree
class SoftL1(_ClosedForm):
    """ρ = 2(√(1 + z) − 1)."""

    @staticmethod
    def _derivatives(z: Array) -> Derivatives:
        slope = reciprocal_root(1 + z)
        return 2 * z * slope / (1 + slope), slope, -(z * slope * slope) * slope / 2


@pytree
class Cauchy(_ClosedForm):
    """ρ = ln(1 + z)."""

    @staticmethod
    def _derivatives(z: Array) -> Derivatives:
        slope = 1 / (1 + z)
        return namespace(z).log1p(z), slope, -(z * slope) * slope


@pytree
class Arctan(_ClosedForm):
    """ρ = arctan z."""

    @staticmethod
    def _derivatives(z: Array) -> Derivatives:
        slope = 1 / (1 + z * z)
        return namespace(z).arctan(z), slope, -2 * (z * slope) ** 2


@pytree
class Tukey(_ClosedForm):
    """ρ = (1 − (1 − z)³) / 3 up to 1, then ⅓: residuals beyond the scale have no pull at all."""

    @staticmethod
    def _derivatives(z: Array) -> Derivatives:
        z = where(z > 1, 1, z)
        return z * (1 - z + z**2 / 3), (1 - z) ** 2, -2 * z * (1 - z)


@pytree
class GemanMcClure(_ClosedForm):
    """ρ = z / (1 + z)."""

    @staticmethod
    def _derivatives(z: Array) -> Derivatives:
        share = 1 / (1 + z)
        # Each form of ρ keeps the digits of the value and of its slope on its own side of z = 1.
        return where(z < 1, z * share, 1 - share), share**2, -2 * (z * share) * share**2
