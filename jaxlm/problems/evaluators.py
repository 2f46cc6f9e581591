"""Ways to evaluate a problem at a point: one for each family of linear models."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.codegen.gram import gram_of
from jaxlm.codegen.sums import lower_pairs, sum_products, symmetric
from jaxlm.control import Product, are_known_true, is_known_true
from jaxlm.core.bounds import Box
from jaxlm.core.differences import linearize_and_repair
from jaxlm.core.evaluation import Evaluation, Norms, Previous
from jaxlm.core.rows import IrlsShare, Rows, Terms
from jaxlm.linear.conjugate_gradients import MatrixFree, Operator, least_squares_step
from jaxlm.linear.model import LinearModel, inverse_scale
from jaxlm.linear.pivoted import MAX_COLUMNS, PivotedQR
from jaxlm.linear.qr import QR
from jaxlm.linear.unrolled import MAX_WRITTEN_OUT, Unrolled, Widened
from jaxlm.manifolds.point import Point
from jaxlm.numerics import (
    Array,
    absolute,
    dot,
    epsilon,
    norm,
    on_host,
    safe_divisor,
    safe_sqrt,
    tiny,
    underflow_level,
    where,
)
from jaxlm.problems.objective import Objective
from jaxlm.problems.row_blocks import RowBlocks
from jaxlm.tracing.columns import jacobian_by_terms

# With less of the IRLS weight, a direction that only outliers constrain would have no curvature.
_MIN_IRLS_SHARE = 0.02
# The share of the weakest effect on the residual up to which rounding may excuse an offset.
_MAX_ROUNDING_SHARE = 1e-3

Model = TypeVar("Model", bound=LinearModel)


def irls_share_after(previous: Previous) -> Array | float:
    """The share of the IRLS weight, which falls with the relative offset; see `core.rows`."""
    if previous is None:
        return 1.0
    share = previous.relative_offset
    return where(share < _MIN_IRLS_SHARE, _MIN_IRLS_SHARE, where(share < 1, share, 1))


def weigh(residual: Array, terms: Terms | None) -> tuple[Array | None, Array, Array, Array]:
    """The row factors, the weighted residual, √(2 cost), and the size of each row's influence."""
    if terms is None:
        return None, residual, norm(residual), absolute(residual)
    (factors, weighted), square = terms.whitened(), terms.square.sum()
    size, influence = safe_sqrt(square), safe_sqrt(terms.squared_influence)
    # Residuals whose squares underflow, as on data that are all zero, are within any loss's scale.
    underflows = square < tiny(square)
    if not is_known_true(~underflows):
        size = where(underflows, norm(weighted), size)
        influence = where(underflows, absolute(weighted), influence)
    return factors, weighted, size, influence


def movable_magnitude(x: Point, box: Box | None) -> Array:
    """The size of each coordinate that is not fixed. No step can be finer than its rounding."""
    return x.magnitude() if box is None else where(box.fixed, 0, x.magnitude())


def _model_and_norms(
    model_of: Callable[[Array, Array], Model],
    rows: Rows,
    box: Box | None,
    x: Point,
    previous: Previous,
    repairs: bool,
) -> tuple[Model, Norms]:
    """Form J, and measure the residual and its rounding row by row."""
    residual, jacobian = linearize_and_repair(rows, box, x) if repairs else rows.linearize(x)
    terms = rows.terms(residual, irls_share_after(previous))
    factors, weighted, size, influence = weigh(residual, terms)
    # Columns lie along the last axis, where sums over the rows are fastest.
    columns, errors = jacobian.T, rows.rounding(x)
    if factors is not None:
        columns, errors = columns * factors[None], errors * factors
    # Coordinates held on a kink lose their columns: some models leave out only those on a bound.
    held = None if previous is None else previous.held
    if held is not None and not are_known_true(~held):
        columns = where(held[:, None], 0, columns)
    model, magnitudes, eps = model_of(columns.T, weighted), absolute(columns), epsilon(size)

    # The effect of rounding x. Any entry of J that is not finite marks the evaluation through it.
    from_x = dot(eps * movable_magnitude(x, box), magnitudes)
    # Below the last term, arithmetic underflows.
    errors = errors + from_x + eps * influence + underflow_level(size)
    totals, directions = _normalized(influence, errors)
    lengths = safe_divisor(model.column_norms())
    by_column = (dot(magnitudes, directions[i]) / lengths * totals[i] for i in (0, 1))
    return model, Norms(size, totals[0], totals[1], *by_column)


def _normalized(*vectors: Array) -> tuple[Sequence[Array], Sequence[Array]]:
    """The norm and the direction of each vector."""
    if on_host(vectors[0]):
        norms = [norm(vector) for vector in vectors]
        return norms, [vectors[i] / safe_divisor(size) for i, size in enumerate(norms)]
    # Unless they are stacked, XLA computes each vector again for each use.
    stack = jnp.stack(vectors)
    sizes = norm(stack, 1)
    return list(sizes), list(stack / safe_divisor(sizes)[:, None])


def dense(
    model_of: Callable[[Array, Array], LinearModel],
    rows: Rows,
    box: Box | None,
    x: Point,
    previous: Previous,
    repairs: bool = True,
) -> Evaluation:
    """Form all of J."""
    model, norms = _model_and_norms(model_of, rows, box, x, previous, repairs)
    return Evaluation.of(x, model, norms, box, previous)


def in_blocks(blocks: RowBlocks, box: Box | None, x: Point, previous: Previous) -> Evaluation:
    """Form J a block of rows at a time."""
    models, each = blocks.each(partial(_model_and_norms, QR.of, repairs=True), box, x, previous)
    whole = models.joined()
    shares = models.norms / safe_divisor(whole.norms)[None]
    model: LinearModel = whole
    if x.size <= MAX_COLUMNS:
        model = PivotedQR.of(whole.factor, whole.rotated_residual, box is not None, whole.rows)
    assert each.column_influence is not None and each.column_rounding is not None
    by_column = ((shares * part).sum(0) for part in (each.column_influence, each.column_rounding))
    norms = Norms(norm(each.residual), norm(each.influence), norm(each.rounding), *by_column)
    return Evaluation.of(x, model, norms, box, previous)


def unrolled_model(
    rows: Objective, x: Point, irls_share: IrlsShare
) -> tuple[Unrolled, Array, Array]:
    """The model, √(2 cost) and the influence, from one reduction."""
    dtype = x.coordinates.dtype
    sums = _sums_written_out if x.size <= MAX_WRITTEN_OUT else _sums_by_product
    system, *squares = sums(
        rows, x, irls_share, np.dtype(np.float64) if rows.widens_sums else dtype
    )
    size, influence = (jnp.sqrt(square).astype(dtype) for square in squares)
    if rows.widens_sums:
        return Widened(system, jax.eval_shape(rows.residual, x).size), size, influence
    return Unrolled(system), size, influence


def _sums_written_out(
    rows: Objective, x: Point, irls_share: IrlsShare, dtype: np.dtype[np.generic]
) -> tuple[Array, Array, Array]:
    """[JᵀJ Jᵀr], 2 cost and the squared influence."""
    n = x.size

    def vectors() -> list[Array]:
        residual, columns = rows.columns(x)
        terms = rows.terms(residual, irls_share)
        last = [residual]
        if terms is not None:
            last = [terms.influence, terms.weight, terms.square, terms.squared_influence]
        return [vector.astype(dtype) for vector in (*columns, *last)]

    # Index n is the residual or its influence. The next are its weight and its two squares.
    pairs = lower_pairs(n + 1)
    if rows.is_plain:
        *products, square = sum_products(vectors, pairs)
        influence = square
    else:
        weighted = tuple(pair if n in pair else (n + 1, *pair) for pair in pairs[:-1])
        *products, square, influence = sum_products(vectors, (*weighted, (n + 2,), (n + 3,)))
    return symmetric(products, n, n + 1), square, influence


def _sums_by_product(
    rows: Objective, x: Point, irls_share: IrlsShare, dtype: np.dtype[np.generic]
) -> tuple[Array, Array, Array]:
    """The same from one matrix product. Its last rows hold the two squares, as roots."""
    n = x.size

    def matrix() -> Array:
        residual, columns = jacobian_by_terms(rows.residual_near(x), jnp.zeros_like(x.coordinates))
        terms = rows.terms(residual, irls_share)
        if terms is None:
            return jnp.vstack([columns, residual], dtype=dtype)
        factors, weighted = terms.whitened()
        roots = safe_sqrt(terms.square), safe_sqrt(terms.squared_influence)
        return jnp.vstack([columns * factors[None], weighted, *roots], dtype=dtype)

    sums = gram_of(matrix)
    square, influence = (sums[n, n],) * 2 if rows.is_plain else (sums[-2, -2], sums[-1, -1])
    return sums[:n, : n + 1], square, influence


def unrolled(rows: Objective, box: Box | None, x: Point, previous: Previous) -> Evaluation:
    """Form only the normal equations, for a few parameters."""
    model, size, influence = unrolled_model(rows, x, irls_share_after(previous))
    eps = epsilon(size)
    effects = model.column_norms() * movable_magnitude(x, box)
    rounding = eps * (jnp.sqrt(jnp.sum(effects**2)) + influence)
    # Without the rows, the rounding of large ones may only excuse what hardly moves a parameter.
    column_rounding = jnp.minimum(rounding, eps**0.5 * effects)
    weakest = jnp.min(effects if box is None else jnp.where(box.fixed, jnp.inf, effects))
    excused = jnp.minimum(rounding, _MAX_ROUNDING_SHARE * (weakest + influence))
    # Squares that underflowed say nothing; the second pass takes those fits.
    is_in_range = (rounding > jnp.finfo(size.dtype).tiny ** 0.5) & (rounding < jnp.inf)
    size = jnp.where(is_in_range, size, jnp.nan)
    norms = Norms(size, influence, excused, column_rounding=column_rounding)
    return Evaluation.of(x, model, norms, box, previous)


def _products(rows: Rows, x: Point) -> tuple[Product, Product]:
    """The products with J and with Jᵀ, without forming J."""
    zero = jnp.zeros_like(x.coordinates)
    _, pull_back = jax.vjp(lambda delta: rows.residual(x.retract(delta)), zero)
    return lambda step: rows.change(x, step), lambda vector: pull_back(vector)[0]


def accurate_step(rows: Rows, is_matrix_free: bool, at: Evaluation) -> Array:
    """The undamped step over the free coordinates, from the products with J."""
    if is_matrix_free:
        residual, (times, transposed) = rows.residual(at.x), _products(rows, at.x)
    else:
        residual, jacobian = rows.linearize(at.x)
        times, transposed = partial(dot, jacobian), partial(dot, jacobian.T)
    factors, weighted, _, _ = weigh(residual, rows.terms(residual, 1.0))
    weights, units = 1 if factors is None else factors, inverse_scale(at.column_norms, at.free)
    return units * least_squares_step(
        lambda z: weights * times(units * z), lambda v: units * transposed(weights * v), weighted
    )


def matrix_free(rows: Rows, box: Box | None) -> Callable[[Point, Previous], Evaluation]:
    """Hold only vectors, and reach J through its products."""
    operator = Operator(partial(_products, rows))

    def evaluate(x: Point, previous: Previous) -> Evaluation:
        residual = rows.residual(x)
        terms = rows.terms(residual, irls_share_after(previous))
        factors, weighted, size, influence = weigh(residual, terms)
        factors = jnp.ones_like(residual) if factors is None else factors
        model = MatrixFree.of(operator, x, factors, weighted)
        effects = lax.stop_gradient(model.column_norms()) * movable_magnitude(x, box)
        of_rows = norm(factors * rows.rounding(x))
        rounding = of_rows + epsilon(size) * (norm(effects) + norm(influence))
        return Evaluation.of(x, model, Norms(size, norm(influence), rounding), box, previous)

    return evaluate
