"""Ways to evaluate a problem at a point: one for each family of linear models."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.core.box import Box
from jaxlm.core.evaluation import Evaluation, Sizes, assess
from jaxlm.core.objective import Objective, Rows
from jaxlm.core.repair import repair
from jaxlm.core.strips import Strips
from jaxlm.core.terms import Caution, Terms
from jaxlm.linear.conjugate_gradients import MatrixFree, Operator
from jaxlm.linear.model import LinearModel
from jaxlm.linear.qr import QR
from jaxlm.linear.sums import lower_pairs, sum_products, symmetric
from jaxlm.linear.unrolled import Unrolled
from jaxlm.manifolds.point import Point
from jaxlm.numerics import dot, epsilon, nonzero, norm, root

# With less caution, a direction that only outliers constrain would have no curvature.
_LEAST_CAUTION = 0.02
# The share of the weakest effect on the residual up to which rounding may excuse an offset.
_LOUDEST_NOISE = 1e-3

Model = TypeVar("Model", bound=LinearModel)


def _caution(previous: Evaluation | None) -> Array | float:
    if previous is None:
        return 1.0
    spread = previous.sizes.spread
    return jnp.where(spread > 0, jnp.clip(previous.offset / nonzero(spread), _LEAST_CAUTION, 1), 1)


def _weigh(residual: Array, terms: Terms | None) -> tuple[Array, Array, Array, Array]:
    """The row factors, the weighted residual, √(2 cost), and each row's part in the spread."""
    if terms is None:
        return jnp.ones_like(residual), residual, norm(residual), jnp.abs(residual)
    return *terms.whitened(), root(jnp.sum(terms.square)), root(terms.spread)


def _movable(x: Point, box: Box | None) -> Array:
    """The parameters are rounded too, and no step can be finer than that."""
    return x.magnitude() if box is None else jnp.where(box.fixed, 0, x.magnitude())


def _measured(
    model_of: Callable[[Array, Array], Model],
    rows: Rows,
    box: Box | None,
    x: Point,
    previous: Evaluation | None,
    mend: bool,
) -> tuple[Model, Sizes]:
    """Form J, and measure the residual and its rounding row by row."""
    residual, jacobian = rows.linearize(x)
    if mend:
        jacobian = repair(rows.residual, x, residual, jacobian, box)
    factors, weighted, size, spread = _weigh(residual, rows.terms(residual, _caution(previous)))
    # Columns lie along the last axis, where sums over the rows are fastest.
    columns = factors[None] * jacobian.T
    model, magnitudes = model_of(columns.T, weighted), jnp.abs(columns)
    # Through this, any entry of J that is not finite marks the whole evaluation.
    moved = dot(epsilon(size) * _movable(x, box), magnitudes)
    # Below this, arithmetic underflows.
    least = float(jnp.finfo(size.dtype).tiny) / epsilon(size)
    noise = factors * rows.rounding(x) + moved + epsilon(size) * spread + least
    vectors = jnp.stack([spread, noise])
    wholes = norm(vectors, 1)
    reaches = [dot(magnitudes, unit) for unit in vectors / nonzero(wholes)[:, None]]
    by_column = jnp.stack(reaches) / nonzero(model.column_norms())[None] * wholes[:, None]
    return model, Sizes(size, *wholes, *by_column)


def dense(
    model_of: Callable[[Array, Array], LinearModel],
    rows: Rows,
    box: Box | None,
    x: Point,
    previous: Evaluation | None,
    mend: bool = True,
) -> Evaluation:
    return assess(x, *_measured(model_of, rows, box, x, previous, mend), box, previous)


def in_strips(strips: Strips, box: Box | None, x: Point, previous: Evaluation | None) -> Evaluation:
    """Form J a strip at a time."""
    models, each = strips.each(partial(_measured, QR.of, mend=True), box, x, previous)
    model = models.joined()
    shares = norm(models.factor, 1) / nonzero(model.column_norms())[None]
    assert each.column_spread is not None and each.column_noise is not None
    by_column = (jnp.sum(shares * part, 0) for part in (each.column_spread, each.column_noise))
    sizes = Sizes(norm(each.norm), norm(each.spread), norm(each.noise), *by_column)
    return assess(x, model, sizes, box, previous)


def unrolled_model(rows: Objective, x: Point, caution: Caution) -> tuple[Unrolled, Array, Array]:
    """The model, √(2 cost) and the spread, from one reduction."""
    n = x.size

    def vectors() -> list[Array]:
        residual, columns = rows.columns(x)
        terms = rows.terms(residual, caution)
        if terms is None:
            return [*columns, residual]
        return [*columns, terms.pull, terms.weight, terms.square, terms.spread]

    pairs = lower_pairs(n + 1)
    if rows.is_plain:
        *products, square = sum_products(vectors, pairs)
        spread = square
    else:
        weighted = tuple(pair if n in pair else (n + 1, *pair) for pair in pairs[:-1])
        *products, square, spread = sum_products(vectors, (*weighted, (n + 2,), (n + 3,)))
    return Unrolled(symmetric(products, n, n + 1)), jnp.sqrt(square), jnp.sqrt(spread)


def unrolled(rows: Objective, box: Box | None, x: Point, previous: Evaluation | None) -> Evaluation:
    """Form only the normal equations, for a few parameters."""
    model, size, spread = unrolled_model(rows, x, _caution(previous))
    unit = epsilon(size)
    effects = model.column_norms() * _movable(x, box)
    noise = unit * (jnp.sqrt(jnp.sum(effects**2)) + spread)
    # Without the rows, the noise of large ones may only excuse what hardly moves a parameter.
    column_noise = jnp.minimum(noise, unit**0.5 * effects)
    weakest = jnp.min(effects if box is None else jnp.where(box.fixed, jnp.inf, effects))
    excused = jnp.minimum(noise, _LOUDEST_NOISE * (weakest + spread))
    # Squares that underflowed say nothing; the careful solver takes those fits.
    size = jnp.where((noise > jnp.finfo(size.dtype).tiny ** 0.5) & (noise < jnp.inf), size, jnp.nan)
    return assess(x, model, Sizes(size, spread, excused, None, column_noise), box, previous)


def matrix_free(rows: Rows, box: Box | None) -> Callable[[Point, Evaluation | None], Evaluation]:
    """Hold only vectors, and reach J through its products."""

    def products(x: Point) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        zero = jnp.zeros_like(x.coordinates)
        _, pull_back = jax.vjp(lambda delta: rows.residual(x.retract(delta)), zero)
        return lambda step: rows.change(x, step), lambda vector: pull_back(vector)[0]

    operator = Operator(products)

    def evaluate(x: Point, previous: Evaluation | None) -> Evaluation:
        residual = rows.residual(x)
        factors, weighted, size, spread = _weigh(residual, rows.terms(residual, _caution(previous)))
        model = MatrixFree.of(operator, x, factors, weighted)
        effects = lax.stop_gradient(model.column_norms()) * _movable(x, box)
        noise = norm(factors * rows.rounding(x)) + epsilon(size) * (norm(effects) + norm(spread))
        return assess(x, model, Sizes(size, norm(spread), noise), box, previous)

    return evaluate
