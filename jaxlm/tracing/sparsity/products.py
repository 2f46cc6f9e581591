"""The patterns of matrix products, dense or sparse, and of convolutions and sliding windows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.extend import core
from numpy.lib.stride_tricks import sliding_window_view

from jaxlm.numerics import HostArray
from jaxlm.tracing.sparsity.analysis import Analysis, Rule, Variable, dense
from jaxlm.tracing.sparsity.moves import padded
from jaxlm.tracing.sparsity.sets import EMPTY, ColumnSets, Pattern, boolean_matrix, compact


class _Factor(NamedTuple):
    """An operand of `dot_general`, with its axes of each kind."""

    variable: Variable
    batch: Sequence[int]
    summed: Sequence[int]

    @property
    def free(self) -> list[int]:
        return [i for i in range(self.variable.aval.ndim) if i not in (*self.batch, *self.summed)]

    def sizes(self, axes: Sequence[int]) -> list[int]:
        return [self.variable.aval.shape[axis] for axis in axes]

    def as_matrices(self, array: HostArray) -> HostArray:
        """An array of this factor's shape, with three axes: batch, summed and free."""
        kinds = self.batch, self.summed, self.free
        ordered = array.transpose([axis for axes in kinds for axis in axes])
        return ordered.reshape([math.prod(self.sizes(axes)) for axes in kinds])


def _through(analysis: Analysis, own: _Factor, other: _Factor) -> Pattern:
    """What one factor passes to the product. The axes are batch, its own free, and the other's."""
    sets, pattern = analysis.sets, own.variable.pattern_or_empty()
    mixed = sets.union_along(pattern, own.summed).transpose(*own.batch, *own.free, *own.summed)
    mixed = mixed.reshape(mixed.shape[: mixed.ndim - len(own.summed)] + (1,) * len(other.free))
    if other.variable.known is None:
        return mixed
    batch, free, others = own.sizes(own.batch), own.sizes(own.free), other.sizes(other.free)
    entries = sets.entries(np.broadcast_to(mixed, (*batch, *free, *others)))
    support = analysis.sparse_support(other.variable, entries)
    if support is None:
        return mixed
    support = other.as_matrices(support)
    (count, depth, width), (b, k, j) = support.shape, support.nonzero()
    matrix = boolean_matrix(b * width + j, b * depth + k, (count * width, count * depth))
    product = sets.product(matrix, own.as_matrices(pattern).reshape(count * depth, -1))
    product = product.reshape(count, width, -1).swapaxes(1, 2)
    return product.reshape(batch + (free if product.shape[1] > 1 else [1] * len(free)) + others)


def _dot(analysis: Analysis, equation: core.JaxprEqn, operands: list[Variable]) -> list[Pattern]:
    summed, batch = equation.params["dimension_numbers"]
    left, right = map(_Factor, operands, batch, summed)
    parts = []
    if left.variable.pattern is not None:
        parts.append(_through(analysis, left, right))
    if right.variable.pattern is not None:
        axes = range(-len(left.free), 0)
        swapped = _through(analysis, right, left)
        parts.append(np.moveaxis(swapped, axes, [axis - len(right.free) for axis in axes]))
    return [analysis.sets.union(*parts)]


def _sparse_dot(
    analysis: Analysis, equation: core.JaxprEqn, operands: list[Variable]
) -> list[Pattern]:
    """A BCOO or BCSR matrix, without batch or dense axes, times an array."""
    values, *structure, other = operands
    (summed, other_summed), (batch, _) = equation.params["dimension_numbers"]
    shape, is_csr = equation.params["lhs_spinfo"].shape, len(structure) == 2
    is_matrix = len(shape) == 2 and values.aval.ndim == 1 and len(summed) == 1 and not batch
    indices = [value for s in structure if is_matrix and (value := analysis.value(s)) is not None]
    if len(indices) < len(structure) or not (is_csr or indices[0].shape[1:] == (2,)):
        return dense(analysis, equation, operands)
    places = indices[0].T
    if is_csr:
        places = np.stack(
            [np.searchsorted(indices[1], np.arange(len(places)), "right") - 1, places]
        )
    sizes = np.array(shape)[:, None]
    # Entries beyond the matrix are padding.
    is_inside = (places < sizes).all(0)
    kept, k = 1 - summed[0], summed[0]
    places, sets = places[:, is_inside] % sizes, analysis.sets
    matrix = boolean_matrix(places[kept], places[k], (shape[kept], shape[k]))
    pattern = np.moveaxis(other.pattern_or_empty(), other_summed[0], 0)
    own = sets.union_by(places[kept], values.pattern_or_empty()[is_inside], shape[kept])
    product = sets.union(own[:, None], sets.product(matrix, pattern.reshape(shape[k], -1)))
    product = np.broadcast_to(product, (shape[kept], pattern[0].size))
    return [product.reshape(equation.outvars[0].aval.shape)]


class _Slide(NamedTuple):
    """How a window slides along one axis."""

    size: int
    stride: int
    padding: tuple[int, int]
    base_dilation: int
    dilation: int

    def windows(self, pattern: Pattern, axis: int) -> Pattern:
        """A view with a place of the window along `axis`, and its elements along a new last one."""
        config = [(0, 0, 0)] * pattern.ndim
        config[axis] = (*self.padding, self.base_dilation - 1)
        span = (self.size - 1) * self.dilation + 1
        view = sliding_window_view(padded(pattern, EMPTY, config), span, axis)
        return view[*[slice(None)] * axis, :: self.stride][..., :: self.dilation]


def _in_windows(sets: ColumnSets, pattern: Pattern, slides: Sequence[_Slide]) -> Pattern:
    """The union over each window, on the last axes. A box is a product, so axis by axis."""
    for axis, slide in enumerate(slides, pattern.ndim - len(slides)):
        pattern = compact(pattern)
        if pattern.size * slide.size > sets.most_work:
            pattern = sets.union_along(pattern, [axis])
        elif pattern.shape[axis] > 1:
            pattern = sets.union_along(slide.windows(pattern, axis), [-1])[..., 0]
    return pattern


def _reduce_window(
    analysis: Analysis, equation: core.JaxprEqn, operands: list[Variable]
) -> list[Pattern]:
    names = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"
    slides = list(map(_Slide, *(equation.params[name] for name in names)))
    pattern = analysis.sets.union(*(operand.pattern for operand in operands))
    return [_in_windows(analysis.sets, pattern, slides)]


def _convolve(
    analysis: Analysis, equation: core.JaxprEqn, operands: list[Variable]
) -> list[Pattern]:
    params, sets, (signal, kernel) = equation.params, analysis.sets, operands
    if params["batch_group_count"] > 1:
        return dense(analysis, equation, operands)
    signal_axes, kernel_axes, result_axes = params["dimension_numbers"]
    features, _, *window = (kernel.aval.shape[axis] for axis in kernel_axes)
    names = "window_strides", "padding", "lhs_dilation", "rhs_dilation"
    slides = list(map(_Slide, window, *(params[name] for name in names)))

    # Each group of the result's features reads all of one group of the signal's.
    pattern = signal.pattern_or_empty().transpose(signal_axes)
    (batch, _, *space), groups = pattern.shape, params["feature_group_count"]
    pattern = sets.union_along(pattern.reshape(batch, groups, -1, *space), [2])[:, :, 0]
    support = analysis.sparse_support(kernel, sets.entries(pattern) * math.prod(window))
    taps = None if support is None else support.transpose(kernel_axes).any((0, 1))
    if taps is None or equation.outvars[0].aval.size * taps.sum() > sets.most_work:
        pattern = _in_windows(sets, pattern, slides)
    else:
        pattern = np.broadcast_to(pattern, (*pattern.shape[:2], *space))
        for axis, slide in enumerate(slides, 2):
            pattern = slide.windows(pattern, axis)
        pattern = sets.union_along(pattern[..., taps], [-1])[..., 0]
    if pattern.shape[1] > 1:
        pattern = pattern.repeat(features // groups, 1)

    weights = kernel.pattern_or_empty().transpose(kernel_axes)
    by_feature = sets.union_along(weights, range(1, weights.ndim)).swapaxes(0, 1)
    return [sets.union(pattern, by_feature).transpose(np.argsort(result_axes))]


RULES: dict[str, Rule] = {
    **dict.fromkeys(["bcoo_dot_general", "bcsr_dot_general"], _sparse_dot),
    **dict.fromkeys(
        ["reduce_window_max", "reduce_window_min", "reduce_window_sum"], _reduce_window
    ),
    "conv_general_dilated": _convolve,
    "dot_general": _dot,
    "select_and_gather_add": _reduce_window,
}
