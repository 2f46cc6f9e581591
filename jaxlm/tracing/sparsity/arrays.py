"""The patterns of elementwise operations, of moves and indexing, and of operations along axes."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from jax.extend import core

from jaxlm.numerics import HostArray
from jaxlm.tracing.program import ELEMENTWISE
from jaxlm.tracing.sparsity.analysis import Analysis, Rule, Variable
from jaxlm.tracing.sparsity.moves import MOVES, Windows, moved, windows_of
from jaxlm.tracing.sparsity.sets import EMPTY, Pattern

# The primitives that write blocks into their first operand.
UPDATES = frozenset(
    """
    dynamic_update_slice scatter scatter-add scatter-max scatter-min scatter-mul scatter-sub
    """.split()
)
_ALSO_ELEMENTWISE = """
    acospi asinpi atan2pi atanpi bessel_i0e bessel_i1e cospi digamma erf_inv exp2m1 fma fmuladd
    igamma igamma_grad_a igammac lgamma log2 log2p1 name nextafter polygamma reduce_precision
    regularized_incomplete_beta reshard sharding_constraint sinpi stage tanpi zeta
    """.split()
# Each of these takes matrices along the last two axes of its first operand.
_FACTORIZATIONS = """
    cholesky eig eigh geqp3 geqrf hessenberg householder_product lu qr schur svd tridiagonal
    """.split()


def _elementwise(analysis: Analysis, _: core.JaxprEqn, operands: list[Variable]) -> list[Pattern]:
    return [analysis.sets.union(*(operand.pattern for operand in operands))]


def _unchanged(_: Analysis, __: core.JaxprEqn, operands: list[Variable]) -> list[Pattern | None]:
    return [operand.pattern for operand in operands]


def _without_slope(
    analysis: Analysis, _: core.JaxprEqn, operands: list[Variable]
) -> list[Pattern | None]:
    return [operands[0].pattern if analysis.on_tangents else None]


def _multiply(
    analysis: Analysis, equation: core.JaxprEqn, operands: list[Variable]
) -> list[Pattern]:
    (pattern,) = _elementwise(analysis, equation, operands)
    for factor in operands:
        if factor.known is not None and factor.aval.shape:
            whole = np.broadcast_to(pattern, equation.outvars[0].aval.shape)
            support = analysis.sparse_support(factor, analysis.sets.entries(whole))
            pattern = pattern if support is None else np.where(support, pattern, EMPTY)
    return [pattern]


def _select(analysis: Analysis, equation: core.JaxprEqn, operands: list[Variable]) -> list[Pattern]:
    which, *cases = operands
    first, *others = [case.pattern for case in cases if case.pattern is not None]
    if which.known is None or (others and all(np.array_equal(first, other) for other in others)):
        return _elementwise(analysis, equation, cases)
    choice, result = which.known.value(), EMPTY
    for i, case in enumerate(cases):
        result = np.where(choice == i, case.pattern_or_empty(), result)
    # A choice between one case and constants is a mask, which is read only if it drops the most.
    if not others and 2 * analysis.sets.entries(result) >= analysis.sets.entries(first):
        return [first]
    analysis.read.update(which.known.sources)
    return [result]


def _move(_: Analysis, equation: core.JaxprEqn, operands: list[Variable]) -> list[Pattern]:
    return moved(equation, [operand.pattern_or_empty() for operand in operands])


def _starts(
    analysis: Analysis, equation: core.JaxprEqn, indices: Sequence[Variable]
) -> list[HostArray | None]:
    """The starts of the blocks on each indexed axis, where they are known."""
    if equation.primitive.name.startswith("dynamic"):
        return [analysis.value(index) for index in indices]
    starts: list[HostArray | None] = []
    for piece in indices[0].pieces or indices:
        value = analysis.value(piece)
        starts += [None] * piece.aval.shape[-1] if value is None else [*np.moveaxis(value, -1, 0)]
    return starts


def _gather(analysis: Analysis, equation: core.JaxprEqn, operands: list[Variable]) -> list[Pattern]:
    pattern = operands[0].pattern_or_empty()
    places = windows_of(equation).places(_starts(analysis, equation, operands[1:]))
    if places.shape != pattern.shape:
        unknown = np.flatnonzero(np.not_equal(places.shape, pattern.shape))
        pattern = np.broadcast_to(analysis.sets.union_along(pattern, unknown), places.shape)
    taken = np.asarray(pattern.ravel()[places.flat])
    return [taken if places.is_inside.all() else np.where(places.is_inside, taken, EMPTY)]


def scattered(
    analysis: Analysis,
    equation: core.JaxprEqn,
    operands: Sequence[Variable],
    windows: Windows,
    replaces: bool,
) -> Pattern:
    """The pattern after one of the `UPDATES`. If it `replaces`, what it overwrites is dropped."""
    if equation.primitive.name == "dynamic_update_slice":
        target, updates, *indices = operands
    else:
        target, *indices, updates = operands
    starts = _starts(analysis, equation, indices)
    places = windows.places(starts)
    is_inside = np.broadcast_to(places.is_inside, windows.shape)
    flat, kept = places.flat[is_inside], target.pattern
    if replaces and kept is not None and all(start is not None for start in starts):
        kept = kept.copy()
        kept.put(flat, EMPTY)
    if updates.pattern is None:
        return analysis.sets.union(kept)
    added = analysis.sets.union_by(flat, updates.pattern[is_inside], math.prod(places.shape))
    return analysis.sets.union(kept, added.reshape(places.shape))


def _update(analysis: Analysis, equation: core.JaxprEqn, operands: list[Variable]) -> list[Pattern]:
    is_set = equation.primitive.name in ("dynamic_update_slice", "scatter")
    # `scatter` also serves `.at[].apply`, which keeps the dependence on what was there.
    replaces = is_set and equation.params.get("update_jaxpr") is None
    return [scattered(analysis, equation, operands, windows_of(equation), replaces)]


def _mixed_along(analysis: Analysis, operand: Variable, axes: Iterable[int]) -> Pattern:
    return analysis.sets.union_along(operand.pattern_or_empty(), axes)


def _reduce(analysis: Analysis, equation: core.JaxprEqn, operands: list[Variable]) -> list[Pattern]:
    axes = tuple(equation.params["axes"])
    return [_mixed_along(analysis, operands[0], axes).squeeze(axes)]


def _cumulate(
    analysis: Analysis, equation: core.JaxprEqn, operands: list[Variable]
) -> list[Pattern]:
    axis, sets, shape = equation.params["axis"], analysis.sets, operands[0].aval.shape
    total = _mixed_along(analysis, operands[0], [axis])
    # The triangle is about half of the square, which costs nothing to hold.
    if sets.entries(np.broadcast_to(total, shape)) > 2 * sets.limit:
        return [total]
    direction = -1 if equation.params["reverse"] else 1
    pattern = np.moveaxis(operands[0].pattern_or_empty(), axis, 0)[::direction].copy()
    for doubling in range((shape[axis] - 1).bit_length()):
        reach = 2**doubling
        pattern[reach:] = sets.union(pattern[reach:], pattern[:-reach])
    return [np.moveaxis(pattern[::direction], 0, axis)]


def _sort(analysis: Analysis, equation: core.JaxprEqn, operands: list[Variable]) -> list[Pattern]:
    return [_mixed_along(analysis, o, [equation.params["dimension"]]) for o in operands]


def _top_k(analysis: Analysis, equation: core.JaxprEqn, operands: list[Variable]) -> list[Pattern]:
    return [_mixed_along(analysis, operands[0], [equation.params["axis"]]), EMPTY]


def _fft(analysis: Analysis, equation: core.JaxprEqn, operands: list[Variable]) -> list[Pattern]:
    return [_mixed_along(analysis, operands[0], range(-len(equation.params["fft_lengths"]), 0))]


def _by_batch(analysis: Analysis, operands: list[Variable], batch: int) -> Pattern:
    """The union over all operands, and all but their first `batch` axes."""
    parts = [_mixed_along(analysis, o, range(batch, o.aval.ndim)) for o in operands]
    return analysis.sets.union(*(part.reshape(part.shape[:batch]) for part in parts))


def _factorize(
    analysis: Analysis, equation: core.JaxprEqn, operands: list[Variable]
) -> list[Pattern]:
    batch = operands[0].aval.ndim - 2
    pattern = _by_batch(analysis, operands, batch)
    return [np.expand_dims(pattern, tuple(range(batch, v.aval.ndim))) for v in equation.outvars]


def _solve(analysis: Analysis, equation: core.JaxprEqn, operands: list[Variable]) -> list[Pattern]:
    """Each right-hand side is solved for alone."""
    *matrix, sides = operands
    own = _mixed_along(analysis, sides, [-2 if equation.params.get("left_side", True) else -1])
    shared = _by_batch(analysis, matrix, sides.aval.ndim - 2)
    return [analysis.sets.union(own, shared[..., None, None])]


RULES: dict[str, Rule] = {
    **dict.fromkeys([*ELEMENTWISE, *_ALSO_ELEMENTWISE], _elementwise),
    **dict.fromkeys(["ceil", "floor", "round", "sign", "stop_gradient"], _without_slope),
    **dict.fromkeys(["device_put", "optimization_barrier"], _unchanged),
    **dict.fromkeys(MOVES, _move),
    **dict.fromkeys(["dynamic_slice", "gather"], _gather),
    **dict.fromkeys(UPDATES, _update),
    **dict.fromkeys(["reduce_max", "reduce_min", "reduce_prod", "reduce_sum"], _reduce),
    **dict.fromkeys(["cumlogsumexp", "cummax", "cummin", "cumprod", "cumsum"], _cumulate),
    **dict.fromkeys(_FACTORIZATIONS, _factorize),
    **dict.fromkeys(["triangular_solve", "tridiagonal_solve"], _solve),
    "fft": _fft,
    "mul": _multiply,
    "select_n": _select,
    "sort": _sort,
    "top_k": _top_k,
}
