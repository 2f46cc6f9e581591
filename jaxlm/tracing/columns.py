"""A whole Jacobian by one forward pass, in which each value carries only its own columns.

In a sum of peaks each parameter touches one term, but `jax.jacfwd` takes every column through every
term. Here the tangent of an array, as a function of the step δ, is a sum of bundles

    tangent[s] = Σₖ slopes[k, s] · δ[columns[k, s]],

whose `columns` are known in advance. Elementwise operations act on each bundle alone, so adding two
peaks only joins their lists. Where the peaks lie along an axis of one array, the columns vary along
that axis, and a sum over it turns it into k. Any other operation is applied to each of the columns
that reach it, as `jax.jacfwd` would.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxlm.codegen.fusion import written_out_product
from jaxlm.codegen.internals import bind, trace_afresh
from jaxlm.numerics import Array, HostArray
from jaxlm.tracing.derivatives import fold
from jaxlm.tracing.program import ELEMENTWISE, flatten, rearranged

_MOVES = frozenset("broadcast_in_dim reshape slice squeeze transpose".split())


class _Bundle(NamedTuple):
    """Both have k first. An axis of `columns` along which they do not vary has length one."""

    columns: HostArray
    slopes: Array

    @classmethod
    def of(cls, columns: HostArray, slopes: Array) -> "_Bundle":
        for axis in range(1, columns.ndim):
            if (columns == (first := columns.take([0], axis))).all():
                columns = first
        return cls(columns, slopes)

    @property
    def is_uniform(self) -> bool:
        """Whether each k stands for one column."""
        return self.columns.size == len(self.columns)


@dataclass(frozen=True)
class _Tangent:
    bundles: list[_Bundle]


_Operand: TypeAlias = _Tangent | Array


def jacobian_by_terms(function: Callable[[Array], Array], zero: Array) -> tuple[Array, Array]:
    """The vector `function(zero)`, and the transpose of its Jacobian."""
    value, push = jax.linearize(function, zero)
    step = _Tangent([_Bundle(np.arange(zero.size)[None], np.ones((1, zero.size), zero.dtype))])
    (change,) = _run(trace_afresh(push, zero)[0], [step])
    bundles = change.bundles if isinstance(change, _Tangent) else []
    return value, _by_columns(bundles, np.arange(zero.size), jax.typeof(value))


def _run(closed: core.ClosedJaxpr, operands: list[_Operand]) -> list[_Operand]:
    program, constants = flatten(closed)
    return program.run([*constants, *operands], _interpret)


def _interpret(equation: core.JaxprEqn, values: list[_Operand]) -> list[_Operand]:
    name, first = equation.primitive.name, values[0] if values else None
    bundles = [b for value in values if isinstance(value, _Tangent) for b in value.bundles]
    if not bundles or not all(atom.aval.size for atom in (*equation.invars, *equation.outvars)):
        zeros = map(_constant_or_zeros, values, equation.invars)
        return list(bind(equation, list(zeros)))
    if name in ELEMENTWISE:
        return [_elementwise(equation, values)]
    if isinstance(first, _Tangent):
        if name in _MOVES:
            return [_Tangent([_moved(equation, bundle) for bundle in bundles])]
        if name in ("split", "unstack"):
            return _run(_as_slices(equation), values)
        if name == "reduce_sum":
            return [_Tangent([_summed(equation.params["axes"], bundle) for bundle in bundles])]
    if name in ("concatenate", "stack") and all(map(_has_one_term, values)):
        return [_Tangent([_joined(equation, bundles)])]
    if name == "dot_general" and not all(bundle.is_uniform for bundle in bundles):
        types = (atom.aval for atom in equation.invars)
        return _run(trace_afresh(partial(written_out_product, equation), *types)[0], values)
    return _column_by_column(equation, values, bundles)


def _constant_or_zeros(value: _Operand, atom: core.Var | core.Literal) -> Array:
    if not isinstance(value, _Tangent):
        return value
    return np.broadcast_to(np.zeros((), atom.aval.dtype), atom.aval.shape)


def _for_each_k(
    equation: core.JaxprEqn, values: list[_Operand], slopes: dict[int, Array]
) -> list[Array]:
    """The equation with these `slopes` at some places, and zeros for the other tangents."""
    rest = list(map(_constant_or_zeros, values, equation.invars))

    def apply(own: dict[int, Array]) -> list[Array]:
        operands = [own.get(place, value) for place, value in enumerate(rest)]
        return fold(equation, operands) or bind(equation, operands)

    return jax.vmap(apply)(slopes)


def _elementwise(equation: core.JaxprEqn, values: list[_Operand]) -> _Tangent:
    """The operation is linear, so it takes the bundles with like columns together."""
    result = equation.outvars[0].aval
    alike: dict[tuple[object, ...], tuple[HostArray, dict[int, Array]]] = {}
    for place, value in enumerate(values):
        for columns, slopes in value.bundles if isinstance(value, _Tangent) else ():
            columns = columns.reshape(*columns.shape, *[1] * (result.ndim + 1 - columns.ndim))
            _, own = alike.setdefault((columns.shape, columns.tobytes()), (columns, {}))
            own[place] = own[place] + slopes if place in own else slopes

    def applied(slopes: dict[int, Array]) -> Array:
        # A linear program adds no constant but zero, so a sum passes a lone term on as it is.
        if equation.primitive.name in ("add", "add_any") and len(slopes) == 1:
            (only,) = slopes.values()
            if only.shape[1:] == result.shape:
                return only
        return _for_each_k(equation, values, slopes)[0]

    return _Tangent([_Bundle(columns, applied(slopes)) for columns, slopes in alike.values()])


def _moved(equation: core.JaxprEqn, bundle: _Bundle) -> _Bundle:
    def move(array: Array) -> HostArray:
        whole = np.broadcast_to(array, (len(array), *equation.invars[0].aval.shape))
        return np.stack([rearranged(equation, [each[...]])[0] for each in map(np.asarray, whole)])

    if isinstance(bundle.slopes, np.ndarray):
        slopes: Array = move(bundle.slopes)
    else:
        slopes = jax.vmap(lambda each: bind(equation, [each])[0])(bundle.slopes)
    if bundle.is_uniform:
        return _Bundle(bundle.columns.reshape(-1, *[1] * (slopes.ndim - 1)), slopes)
    return _Bundle.of(move(bundle.columns), slopes)


def _has_one_term(value: _Operand) -> bool:
    return isinstance(value, _Tangent) and [len(b.columns) for b in value.bundles] == [1]


def _joined(equation: core.JaxprEqn, bundles: list[_Bundle]) -> _Bundle:
    """Each entry keeps its one column, as when parameters are put into an array."""
    columns = [np.broadcast_to(b.columns, b.slopes.shape)[0, ...] for b in bundles]
    (slopes,) = bind(equation, [bundle.slopes[0] for bundle in bundles])
    return _Bundle.of(rearranged(equation, columns)[0][None], slopes[None])


def _as_slices(equation: core.JaxprEqn) -> core.ClosedJaxpr:
    """A `split` or an `unstack`, with a slice for each piece."""
    axis, whole = equation.params["axis"], equation.invars[0].aval
    ends = np.cumsum([0, *equation.params.get("sizes", [1] * whole.shape[axis])]).tolist()

    def pieces(array: Array) -> list[Array]:
        cuts = zip(ends, ends[1:], equation.outvars, strict=False)
        return [
            jax.lax.slice_in_dim(array, a, b, 1, axis).reshape(v.aval.shape) for a, b, v in cuts
        ]

    return trace_afresh(pieces, whole)[0]


def _summed(axes: Iterable[int], bundle: _Bundle) -> _Bundle:
    summed = [axis + 1 for axis in axes]
    varying = [axis for axis in summed if bundle.columns.shape[axis] > 1]
    slopes = jnp.sum(bundle.slopes, [a for a in summed if a not in varying], keepdims=True)

    def into_k(array: Array) -> Array:
        kept = [axis for axis in range(1, array.ndim) if axis not in summed]
        return array.transpose(0, *summed, *kept).reshape(-1, *(array.shape[a] for a in kept))

    return _Bundle.of(np.asarray(into_k(bundle.columns)), into_k(slopes))


def _column_by_column(
    equation: core.JaxprEqn, values: list[_Operand], bundles: list[_Bundle]
) -> list[_Operand]:
    columns = np.unique(np.concatenate([bundle.columns.ravel() for bundle in bundles]))
    slopes = {
        place: _by_columns(value.bundles, columns, equation.invars[place].aval)
        for place, value in enumerate(values)
        if isinstance(value, _Tangent)
    }
    return [
        # The counter of a loop, for one, is the same for all columns.
        _Tangent([_Bundle(columns.reshape(-1, *[1] * (result.ndim - 1)), result)])
        if jnp.issubdtype(result.dtype, jnp.inexact)
        else result[0]
        for result in _for_each_k(equation, values, slopes)
    ]


def _by_columns(bundles: list[_Bundle], wanted: HostArray, like: jax.core.ShapedArray) -> Array:
    """The slopes of an array for each of the sorted columns that are `wanted`."""
    if not bundles:
        return jnp.zeros((len(wanted), *like.shape), like.dtype)
    uniform = sorted(map(_made_uniform, bundles), key=lambda bundle: bundle.columns.flat[0])
    columns = np.concatenate([bundle.columns.ravel() for bundle in uniform])
    slopes = jnp.concatenate([bundle.slopes for bundle in uniform])
    if np.array_equal(np.sort(columns), wanted):
        return slopes if np.array_equal(columns, wanted) else slopes[np.argsort(columns)]
    return jax.ops.segment_sum(slopes, np.searchsorted(wanted, columns), len(wanted))


def _made_uniform(bundle: _Bundle) -> _Bundle:
    if bundle.is_uniform:
        return bundle
    columns = np.unique(bundle.columns).reshape(-1, *[1] * (bundle.columns.ndim - 1))
    is_own = columns[:, None] == bundle.columns[None]
    return _Bundle(columns, jnp.where(is_own, bundle.slopes[None], 0).sum(1))
