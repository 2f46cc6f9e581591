"""Tracing the user's residuals, models and losses, with a remedy in the error when JAX cannot."""

import math
import re
import sys
import traceback
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.codegen.cache import in_chunks
from jaxlm.core.rows import Robust
from jaxlm.extras import warn
from jaxlm.inputs import closures, units
from jaxlm.inputs.arrays import Precision, as_array, is_concrete, needs_float64, warn_of_rounding
from jaxlm.losses import Derivatives, Loss, by_autodiff, closed_form
from jaxlm.numerics import Array, HostArray, namespace, on_host
from jaxlm.problems.objective import Objective
from jaxlm.pytrees import PyTree, pytree
from jaxlm.tracing.program import check_indices
from jaxlm.tracing.proxy import unwrapped, with_proxies
from jaxlm.tracing.traced import Traced, trace

_USE_JAX_NUMPY = (
    "needs a number where it has a traced value, as `math`, `float` and `np.asarray` do. Use "
    "jax.numpy instead: jnp.exp for math.exp, and jnp.array for np.array"
)
_REMEDIES: dict[type[Exception], str] = {
    jax.errors.TracerBoolConversionError: (
        "branches on a traced value with `if`, `min` or `max`. Use jnp.where, jnp.minimum or "
        "jnp.maximum instead"
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "indexes with a mask that is traced. Use jnp.where, or mark missing data as NaN"
    ),
    jax.errors.TracerArrayConversionError: _USE_JAX_NUMPY,
    jax.errors.TracerIntegerConversionError: _USE_JAX_NUMPY,
    jax.errors.ConcretizationTypeError: _USE_JAX_NUMPY,
}

# By module: a sign of its arrays in a message, and what to do about them.
_FOREIGN_DATA = {
    "pandas": (
        r"pandas\.",
        "computes with a pandas Series or DataFrame, which cannot hold traced values. Convert "
        "its columns first, with .to_numpy()",
    ),
    "numpy.ma.": (
        "masked array",
        "computes with a masked array, whose mask JAX cannot keep. Leave those entries out, or "
        "use jaxlm.fit, which takes masked data",
    ),
    "numpy.dtypes.": (
        r">[fiuc]\d",
        "computes with a big-endian array, which JAX does not take. Convert it: .astype(float)",
    ),
    "astropy.": ("Quantity", "computes with a Quantity. Give its numbers: .to_value(unit)"),
    "pint.": ("Quantity", "computes with a Quantity. Give its numbers: .m_as(unit)"),
}
_UNIT_LIBRARIES = ("astropy.units", "pint")

# With up to this many parameters, forward mode gives J, however few its rows.
_MANY_PARAMETERS = 200
# With more, reverse mode is cheaper if there are over this many parameters for each row.
_PARAMETERS_PER_ROW = 2
# The host asks for this many values of a loss at once, which take about as long as the call.
_LOSS_CHUNK = 512


class UntraceableError(TypeError):
    """A function needs concrete values, which JAX does not have while it traces."""


def traced(function: Callable[..., PyTree], name: str, *examples: object) -> Traced:
    """Trace and check a user's function. The first of the `examples` is the parameters."""
    try:
        result = _traced_on_plain_arrays(function, examples)
        _check_data(function, result, name)
        program, count = result.computation.program, len(jax.tree.leaves(examples[0]))
        check_indices(program, program.inputs[len(result.constants) :][:count])
        return result
    except (TypeError, ValueError, IndexError) as error:
        if (remedy := remedy_for(error)) is not None:
            raise UntraceableError(f"{name} {remedy}.") from error
        if "values to unpack" in str(error) or "index out of range" in str(error):
            raise ValueError(
                f"{name} expects another number of values ({error}). Check that the start has "
                "one entry for each parameter."
            ) from error
        raise


def _traced_on_plain_arrays(
    function: Callable[..., PyTree], examples: tuple[object, ...]
) -> Traced:
    try:
        return trace(function, *examples)
    except (TypeError, ValueError) as error:
        plain = closures.with_plain_arrays(function)
        if plain is function:
            raise
        try:
            return trace(plain, *examples)
        except (AttributeError, KeyError):
            # It uses more of a table than its columns.
            raise error from None


def needs_concrete_values(error: Exception) -> bool:
    """Whether a trace failed for a reason that a plain call would not have."""
    is_of_arrays = isinstance(error, TypeError) and "immutable" in str(error)
    return isinstance(error, UntraceableError) or is_of_arrays or remedy_for(error) is not None


def remedy_for(error: Exception) -> str | None:
    """What to do, if the error comes of a kind of array or of a value that is traced."""
    causes = error, error.__cause__, error.__context__
    found = (r for cause in causes for kind, r in _REMEDIES.items() if isinstance(cause, kind))
    return remedy_for_data(error) or next(found, None)


def remedy_for_data(error: BaseException) -> str | None:
    frames = traceback.walk_tb(error.__traceback__)
    modules = [frame.f_globals.get("__name__", "") for frame, _ in frames]
    for module, (sign, remedy) in _FOREIGN_DATA.items():
        if any(name.startswith(module) for name in modules) or re.search(sign, str(error)):
            return remedy
    return None


def _check_data(function: Callable[..., PyTree], result: Traced, name: str) -> None:
    """Warn of what JAX drops in silence from the data that it reads: units, masks and digits."""
    taken = [a for a in result.constants if isinstance(a, np.ndarray) and a.ndim]
    if not taken and sys.modules.keys().isdisjoint(_UNIT_LIBRARIES):
        return
    data = closures.data_of(function)
    units.warn_of_disagreement((f"An array in {name}", units.unit_of(a)) for a in data)

    def is_within(array: object, constants: list[HostArray]) -> bool:
        with np.errstate(all="ignore"):
            return any(
                np.asarray(array).astype(a.dtype).tobytes() in a.tobytes() for a in constants
            )

    floats = [a for a in taken if a.dtype.kind == "f"]
    masked = (a for a in data if isinstance(a, np.ma.MaskedArray) and a.dtype.kind in "fiu")
    if any(np.ma.is_masked(a) and is_within(a, floats) for a in masked):
        warn(
            f"{name} reads the masked entries of a masked array, as JAX keeps no mask. Leave them "
            "out, or use jaxlm.fit, which takes masked data."
        )
    if rounded := [a for a in floats if a.dtype == np.float32 and needs_float64(a)]:
        wide = (a for a in data if getattr(a, "dtype", None) in (np.float64, np.int64))
        plain = (np.asarray(a) for a in wide if units.unit_of(a) is None)
        if any(needs_float64(a) and is_within(a, rounded) for a in plain):
            warn_of_rounding(f"An array that {name} reads")


def require_callable(function: object, name: str) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, not a {type(function).__name__}.")


def returned_array(value: object, name: str, masked: float = np.nan) -> Array:
    """What a function returned, in a trace or in a plain call, as an array."""
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value
    if value is None:
        raise ValueError(f"{name} returned None. Return an array.")
    value = unwrapped(value)
    if namespace(value) is not np:
        return jnp.asarray(value)
    if (unit := units.unit_of(value)) is not None and str(unit) not in ("", "dimensionless"):
        raise UntraceableError(
            f"{name} returns a Quantity. Give its numbers: .to_value(unit), or .m_as(unit)."
        )
    return as_array(value, f"What {name} returned", masked)


def as_result(value: PyTree, name: str) -> PyTree:
    """A returned list of scalars is one vector, as it is for SciPy. A masked entry is zero."""
    leaves = jax.tree.leaves(value)
    if isinstance(value, list) and 0 < len(leaves) == len(value) and not any(map(np.ndim, leaves)):
        return returned_array(value, name, 0)
    return jax.tree.map(lambda leaf: returned_array(leaf, name, 0), value)


class RowCount(NamedTuple):
    real: int  # a complex value counts twice
    is_complex: bool


def count_rows(function: Traced, name: str) -> RowCount:
    leaves = jax.tree.leaves(function.computation.result)
    entries = sum(math.prod(leaf.shape) for leaf in leaves)
    if entries == 0:
        raise ValueError(f"{name} returned nothing, or an empty array. Return at least one value.")
    is_complex = any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves)
    return RowCount(entries * (2 if is_complex else 1), is_complex)


def objective_of(
    function: Traced,
    rows: int,
    columns: int,
    mode: str | None = None,
    jacobian: Traced | None = None,
) -> Objective:
    """Find the modes of differentiation that `function` allows, and choose one for J."""
    primitives = function.computation.primitives
    forward = "custom_vjp_call" not in primitives
    reverse = not forward or "while" not in primitives
    if mode == "fwd" and not forward:
        raise ValueError(
            "jac='fwd' cannot differentiate the custom_vjp function in the residual. Use "
            "jac='rev', or for Diffrax pass adjoint=diffrax.ForwardMode()."
        )
    wide = columns > max(_MANY_PARAMETERS, _PARAMETERS_PER_ROW * rows)
    by_rows = mode == "rev" or not forward or (mode is None and reverse and wide)
    # A function whose Jacobian is given may not be differentiable at all.
    forward = forward and jacobian is None
    return Objective(function, forward=forward, reverse=reverse, by_rows=by_rows, jacobian=jacobian)


def read_loss(loss: object, rows: int, is_complex: bool, precision: Precision) -> Robust | None:
    if loss is None:
        return None
    if isinstance(loss, Loss):
        rho, scale, block = loss.rho, as_array(loss.scale, "loss.scale"), loss.block
    elif callable(loss) and not isinstance(loss, type):
        rho, scale, block = loss, np.ones(()), 1
    else:
        raise TypeError(
            f"loss is {loss!r}. Use a loss such as jaxlm.losses.Huber(1.0), or a function rho(z)."
        )
    if scale.ndim or (is_concrete(scale) and not 0 < float(np.asarray(scale)) < np.inf):
        raise ValueError("The scale of loss must be one positive number: the size of an inlier.")
    width = 2 if is_complex else 1
    if not isinstance(block, int) or block < 1 or rows % (block * width):
        raise ValueError(
            f"loss has block={block!r}. Use a positive integer that divides the "
            f"{rows // width} residuals."
        )
    built_in = closed_form(loss)
    derivatives = jax.tree_util.Partial(built_in) if built_in else _OwnLoss.of(rho, precision)
    return Robust(derivatives, precision.cast(scale), block * width)


@pytree
class _OwnLoss:
    """The derivatives of a user's ρ, for a vector. On the host they are compiled."""

    at_scalar: Traced

    @classmethod
    def of(cls, rho: Callable[[Array], Array], precision: Precision) -> "_OwnLoss":
        def derivatives(z: Array) -> list[Array]:
            return [jnp.asarray(a, z.dtype).reshape(()) for a in by_autodiff(rho, z)]

        example = jax.ShapeDtypeStruct((), precision.dtype)
        try:
            return cls(traced(derivatives, "loss", example))
        except UntraceableError:
            rho = partial(with_proxies, rho)
        return cls(traced(derivatives, "loss", example))

    def __call__(self, z: Array) -> Derivatives:
        if on_host(z):
            return in_chunks(_OwnLoss.__call__, self, z, _LOSS_CHUNK)
        value, slope, second = jax.vmap(self.at_scalar)(z)
        return value, slope, second
