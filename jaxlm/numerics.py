"""Arithmetic for NumPy and JAX arrays alike, which neither overflows nor has NaN derivatives.

A value is "on the host" if it is NumPy's or Python's. A NumPy call costs about as much as a whole
small array does, so the functions here take the shortest way on the host, where scalars stay
NumPy scalars. Callers silence NumPy's warnings with `ignore_fp_errors`, as JAX has none.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, ParamSpec, Protocol, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import DTypeLike, NDArray

P = ParamSpec("P")
Result = TypeVar("Result")
HostArray: TypeAlias = NDArray[Any]
Array: TypeAlias = jax.Array | HostArray
# A condition. It is not Python's `bool`, which `~` would turn into a number.
Flag: TypeAlias = Array | np.bool_

# NaN and overflow are ordinary outcomes of a step.
ignore_fp_errors = np.errstate(all="ignore")

EPSILON = float(np.finfo(float).eps)

_is_probing = ContextVar("is_probing", default=False)
_NUMBERS = (float, int)
# A look-up in this set is several times faster than `isinstance`.
_HOST_TYPES = frozenset([np.ndarray, bool, *_NUMBERS, *np.sctypeDict.values()])
# For arrays up to this size, a chain of `hypot` is the fastest norm that cannot overflow.
_MAX_HYPOT_SIZE = 48
# For traced arrays up to this size, squaring each entry three times beats compiling a second pass.
_MAX_ONE_PASS_SIZE = 1024


class ArrayLibrary(Protocol):
    """`numpy` or `jax.numpy`, for the functions that both have."""

    def __getattr__(self, name: str) -> Callable[..., Array]: ...


_NUMPY, _JAX_NUMPY = cast(ArrayLibrary, np), cast(ArrayLibrary, jnp)
# Type checkers lose the result of `abs` on a union.
absolute = cast(Callable[[Array], Array], abs)


def with_callers_warnings(function: Callable[P, Result]) -> Callable[P, Result]:
    """The user's function with NumPy's warnings as they are set now, even inside the solver."""
    as_set = np.errstate(**np.geterr())(function)
    return lambda *args, **kwargs: (function if _is_probing.get() else as_set)(*args, **kwargs)


@contextmanager
def probing() -> Iterator[None]:
    """Silence NumPy's warnings in the user's functions too, while checks try far-off points."""
    token = _is_probing.set(True)
    try:
        yield
    finally:
        _is_probing.reset(token)


def is_probing() -> bool:
    return _is_probing.get()


def along_last_axis(vector: HostArray, array: Array) -> HostArray:
    """The vector with the rank of `array`, since users may have forbidden rank promotion."""
    return vector.reshape((1,) * (array.ndim - 1) + (-1,))


def on_host(value: object) -> bool:
    return type(value) in _HOST_TYPES or not isinstance(value, jax.Array)


def namespace(*trees: object) -> ArrayLibrary:
    """NumPy, unless there is a JAX array among the leaves."""
    for tree in trees:
        if type(tree) not in _HOST_TYPES and not all(map(on_host, jax.tree.leaves(tree))):
            return _JAX_NUMPY
    return _NUMPY


@cache
def _limits(dtype: DTypeLike) -> tuple[float, float, float]:
    info = jnp.finfo(dtype)
    return float(info.eps), float(info.tiny), float(info.max)


def epsilon(like: Array) -> float:
    return _limits(like.dtype)[0]


def tiny(like: Array) -> float:
    """The least normal number."""
    return _limits(like.dtype)[1]


def underflow_level(like: Array) -> float:
    """The size below which a number loses digits, since its last ones underflow."""
    return tiny(like) / epsilon(like)


def largest_float(like: Array) -> float:
    return _limits(like.dtype)[2]


def where(condition: Flag | bool, if_true: Array | float, if_false: Array | float) -> Array:
    """`np.where` or `jnp.where`. A scalar condition on the host does not broadcast the others."""
    kind: type = type(condition)
    if kind is np.ndarray and type(if_true) in _HOST_TYPES and type(if_false) in _HOST_TYPES:
        return np.where(condition, if_true, if_false)
    if kind is np.bool_ or kind is bool:
        chosen, other = (if_true, if_false) if condition else (if_false, if_true)
        result_type: type = type(other)
        if type(chosen) is result_type or (isinstance(other, _NUMBERS) and on_host(chosen)):
            is_plain = type(chosen) is float or type(chosen) is int
            return cast(Array, result_type(chosen) if is_plain else chosen)
        if isinstance(other, np.generic) and isinstance(chosen, _NUMBERS):
            return cast(Array, result_type(chosen))
    return namespace(condition, if_true, if_false).where(condition, if_true, if_false)


def dot(a: Array, b: Array) -> Array:
    """A matrix product at full precision; accelerators default to less."""
    if on_host(a) and on_host(b):
        return a.dot(b) if type(a) is type(b) is np.ndarray and b.ndim < 3 else a @ b
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def inner(a: Array, b: Array) -> Array:
    """Σ aᵢbᵢ. A trace multiplies and sums, as a vector lane cannot run a matrix product."""
    return a.dot(b) if type(a) is np.ndarray and type(b) is np.ndarray else (a * b).sum()


def all_true(flags: Array) -> Flag:
    if type(flags) is np.ndarray:
        return np.True_ if np.count_nonzero(flags) == flags.size else np.False_
    return flags.all()


def safe_divisor(divisor: Array) -> Array:
    """Replace zeros by ones, for quotients whose numerator vanishes with the divisor."""
    if isinstance(divisor, np.generic):
        return divisor if divisor else divisor + 1
    if on_host(divisor):
        return divisor if np.count_nonzero(divisor) == divisor.size else divisor + (divisor == 0)
    return jnp.where(divisor == 0, 1, divisor)


def divide(part: Array, whole: Array) -> Array:
    """part / whole. A trace takes one reciprocal for all parts, as each quotient is a fusion."""
    return part / whole if on_host(whole) else part * (1 / whole)


def safe_sqrt(square: Array) -> Array:
    """The square root, with derivative zero at zero."""
    if on_host(square):
        return np.sqrt(square)
    return jnp.where(square == 0, 0, jnp.sqrt(safe_divisor(square)))


def reciprocal_root(square: Array) -> Array:
    return 1 / np.sqrt(square) if on_host(square) else lax.rsqrt(square)


def stop_gradient(value: Array) -> Array:
    return value if on_host(value) else lax.stop_gradient(value)


def scaled_by_largest(a: Array, axis: int | None) -> tuple[Array, Array]:
    """`a` as a share of its largest magnitude along `axis`, and that unit."""
    # The reciprocal of the unit must stay a normal number, or it is flushed to zero.
    unit = stop_gradient(absolute(a).max(axis, keepdims=True).clip(tiny(a), 1 / tiny(a)))
    # XLA would turn (r / σ) / unit into r / (σ unit), which is 0 / 0 where r vanishes.
    return a * (1 / unit), unit


def norm(a: Array, axis: int = 0) -> Array:
    """The Euclidean norm along `axis`, right even where the squares would overflow or vanish."""
    if isinstance(a, np.ndarray):
        if a.size <= _MAX_HYPOT_SIZE:
            lengths: Array = np.hypot.reduce(a, axis, initial=0)
            return lengths
        eps, least, _ = _limits(a.dtype)
        if a.ndim == 1:
            squares = a.dot(a)
            is_safe = least / eps < squares < np.inf
        else:
            last = a.swapaxes(axis, -1)
            squares = np.vecdot(last, last)
            sizes = squares.ravel().tolist()
            is_safe = sum(sizes) < np.inf and min(sizes) > least / eps
        if is_safe:
            return _NUMPY.sqrt(squares)
    elif a.size <= _MAX_ONE_PASS_SIZE:
        return _norm_in_one_pass(a, axis)
    shares, units = scaled_by_largest(a, axis)
    return safe_sqrt(namespace(a).square(shares).sum(axis)) * units.squeeze(axis)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _norm_in_one_pass(a: Array, axis: int) -> Array:
    """Blue's algorithm (1978): the squares are summed at three scales, of which one is in range."""
    power = round(0.62 * math.log2(largest_float(a)))
    scales = np.array([2.0**-power, 1, 2.0**power], a.dtype).reshape(3, *[1] * a.ndim)
    # Without the limit, XLA would multiply the scales with each other first.
    scaled = jnp.minimum(jnp.abs(a)[None] * scales, largest_float(a))
    low, plain, high = jnp.sum(scaled * scaled, axis % a.ndim + 1)
    is_large, is_small = plain == np.inf, plain < underflow_level(a)
    squares = jnp.where(is_large, low, jnp.where(is_small, high, plain))
    unit = jnp.where(is_large, scales.flat[2], jnp.where(is_small, scales.flat[0], scales.flat[1]))
    return jnp.sqrt(squares) * unit


@_norm_in_one_pass.defjvp
def _norm_jvp(axis: int, at: tuple[Array], tangent: tuple[Array]) -> tuple[Array, Array]:
    size = _norm_in_one_pass(at[0], axis)
    return size, jnp.sum(at[0] / jnp.expand_dims(safe_divisor(size), axis) * tangent[0], axis)


def norm_near(vector: Array, size: Array) -> Array:
    """Like `norm` with less to compile, but right only within a factor of about 10¹⁵ of `size`."""
    if on_host(vector):
        return norm(vector)
    unit = safe_divisor(stop_gradient(size))
    shares = divide(vector, unit)
    return safe_sqrt(jnp.sum(shares * shares)) * unit


def diagonal(matrix: Array) -> Array:
    """The diagonal over the first two axes."""
    if matrix.ndim > 2:
        return matrix[np.arange(len(matrix)), np.arange(len(matrix))]
    if on_host(matrix):
        return matrix.diagonal()
    # `jnp.diagonal` is a gather, which a vector lane could not run.
    rows, columns = matrix.shape
    return lax.slice(matrix.reshape(-1), (0,), (rows * columns,), (columns + 1,))


def with_entry(vector: Array, index: Array | int, value: Array) -> Array:
    """A copy with one entry changed."""
    if namespace(vector, index, value) is _JAX_NUMPY:
        return jnp.asarray(vector).at[index].set(value)
    changed = np.array(vector)
    changed[index] = value
    return changed


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, written out. The constant coefficient comes first."""
    total = namespace(x).full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def count_true(flags: Array) -> Array:
    """How many entries of a vector are true.

    XLA may hand a plain sum to a library, which would split a fused block in two; it keeps a
    reduction with two results for itself.
    """
    if on_host(flags):
        return _NUMPY.int32(np.count_nonzero(flags))
    ones, zero = flags.astype(jnp.int32), jnp.zeros((), jnp.int32)
    sum_and_any: list[jax.Array] = lax.reduce(
        [ones, ones], [zero, zero], lambda a, b: [a[0] + b[0], a[1] | b[1]], (0,)
    )
    return sum_and_any[0] * sum_and_any[1]


def int32(value: int) -> Array:
    """A count or a code, of the type that it has on the host and in a trace alike."""
    return _NUMPY.int32(value)


def as_real(values: Array) -> Array:
    """Interleave real and imaginary parts along the last axis."""
    if values.dtype.kind != "c":
        return values
    pairs = namespace(values).stack([values.real, values.imag], axis=-1)
    return pairs.reshape(*values.shape[:-1], -1)


def as_complex(pairs: Array) -> Array:
    """Join neighbours along the last axis. Multiplying by 1j would turn an infinity into NaN."""
    if not jnp.issubdtype(pairs.dtype, jnp.floating):
        return pairs[..., 0::2] + 1j * pairs[..., 1::2]
    if not on_host(pairs):
        return lax.complex(pairs[..., 0::2], pairs[..., 1::2])
    return np.array(pairs, order="C").view(np.result_type(pairs.dtype, np.complex64))


def pad_with_last(array: Array, axis: int, spare: int) -> Array:
    """Append `spare` copies of the last entry along `axis`."""
    widths = [(0, spare if i == axis else 0) for i in range(array.ndim)]
    return jnp.pad(array, widths, "edge") if spare else array
