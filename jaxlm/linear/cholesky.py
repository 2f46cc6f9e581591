"""Dense models that solve normal equations by Cholesky, and can be differentiated.

With B = J D⁻¹, the scaled step is −(BᵀB + λI)⁻¹Bᵀr in parameter space, or equally
−Bᵀ(BBᵀ + λI)⁻¹r in residual space, where the matrix is small if parameters outnumber residuals.
"""

from abc import ABC, abstractmethod

from jaxlm.control import Product, fori_loop, linear_solve
from jaxlm.linear.factorizations import cholesky, solve_lower
from jaxlm.linear.model import Independence, Projection, Subproblem, cosine_offset, inverse_scale
from jaxlm.numerics import (
    Array,
    Flag,
    diagonal,
    dot,
    epsilon,
    namespace,
    norm,
    safe_divisor,
    safe_sqrt,
    stop_gradient,
    where,
    with_entry,
)
from jaxlm.pytrees import pytree

# As a multiple of the ridge, which a dependent column collects from those that it depends on.
_MIN_PIVOT_SQUARE = 16
# Newton's method for λ starts at the ridge, so it needs more steps than in `linear.qr`.
_NEWTON_STEPS = 8


def _factor(gram: Array, damping: Array | float) -> Array:
    identity = namespace(gram).eye(len(gram), dtype=gram.dtype)
    return cholesky(stop_gradient(gram + damping * identity))


def _solve_damped(gram: Array, damping: Array, right: Array) -> Array:
    """(gram + λI)⁻¹ right. A failed factorization gives zero, which is a rejected step."""
    low = _factor(gram, damping)

    def solve(_: object, vector: Array) -> Array:
        solution = solve_lower(low, solve_lower(low, vector), transposed=True)
        return where(namespace(low).isfinite(low).all(), solution, 0)

    return linear_solve(lambda v: dot(gram, v) + damping * v, right, solve)


def _ridge(gram: Array) -> float:
    """A small λ that stands in for a rank decision, which Cholesky cannot make."""
    return 4 * len(gram) * epsilon(gram)


def _pivots(gram: Array) -> Array:
    """The Cholesky pivots of JᵀJ, after scaling it to a unit diagonal and adding the ridge."""
    inverse = inverse_scale(safe_sqrt(diagonal(gram)), True)
    return diagonal(_factor(gram * inverse[:, None] * inverse[None], _ridge(gram)))


class RankFromGram(ABC):
    """The rank tests of a `LinearModel`, for a model that can form its Gram matrix."""

    @abstractmethod
    def gram_matrix(self) -> Array:
        """JᵀJ. The columns of J may be in any units."""

    def may_lack_rank(self) -> Flag:
        gram = self.gram_matrix()
        is_clear = _pivots(gram) ** 2 > _MIN_PIVOT_SQUARE * _ridge(gram)
        return (~is_clear & (diagonal(gram) > 0)).any()

    def independence(self, free: Array) -> Independence:
        gram = self.gram_matrix()
        pivots = _pivots(where(free[:, None] & free[None], gram, 0))
        falling = -namespace(pivots).sort(-where(pivots > 0, pivots, 0))
        return Independence(falling, _ridge(gram) ** 0.5)


def gram_of(normal: Product, like: Array) -> Array:
    """JᵀJ, a row at a time, from the product v ↦ JᵀJ v."""
    eye = namespace(like).eye(len(like), dtype=like.dtype)
    return fori_loop(len(like), lambda j, gram: with_entry(gram, j, normal(gram[j])), eye, like)


@pytree
class NormalEquations(RankFromGram):
    """The model in parameter space. N is J with its columns divided by their `norms`."""

    gram: Array  # NᵀN
    scaled_gradient: Array  # Nᵀr
    norms: Array

    @classmethod
    def of(cls, jacobian: Array, residual: Array) -> "NormalEquations":
        norms = norm(jacobian)
        normalized = jacobian * inverse_scale(norms, True)[None]
        return cls(dot(normalized.T, normalized), dot(residual, normalized), norms)

    def column_norms(self) -> Array:
        return self.norms

    def gradient(self, unit: Array) -> Array:
        return self.scaled_gradient / unit * self.norms

    def change(self, step: Array) -> Array:
        scaled = self.norms * step
        length = norm(scaled)
        direction = scaled * inverse_scale(length, True)
        square = dot(direction, dot(self.gram, direction))
        return length * safe_sqrt(where(square > 0, square, 0))

    def project(self, free: Array) -> Projection:
        low = _factor(where(free[:, None] & free[None], self.gram, 0), _ridge(self.gram))
        offset = norm(solve_lower(low, stop_gradient(where(free, self.scaled_gradient, 0))))
        return Projection(where(offset < float("inf"), offset, float("inf")))

    def gram_matrix(self) -> Array:
        return self.gram

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem:
        inverse = inverse_scale(scale, free)
        ratio = self.norms * inverse
        gradient = self.scaled_gradient
        if shift is not None:
            gradient = gradient + dot(self.gram, self.norms * shift)
        gram = self.gram * (ratio[:, None] * ratio[None])
        right = ratio * gradient

        def damping_for(radius: Array) -> Array:
            """Newton's method of `linear.qr`, for differentiating a step within a trust region."""

            def newton(_: object, damping: Array) -> Array:
                step = _solve_damped(gram, damping, right / radius)
                square = dot(step, step)
                rise = (safe_sqrt(square) - 1) * square
                slope = safe_divisor(dot(step, _solve_damped(gram, damping, step)))
                return damping + where(rise > 0, rise, 0) / slope

            return fori_loop(_NEWTON_STEPS, newton, 0 * radius + _ridge(gram), radius)

        return Subproblem(
            lambda damping: -inverse * _solve_damped(gram, damping, right), damping_for
        )


@pytree
class ResidualSpace(RankFromGram):
    jacobian: Array
    residual: Array

    def column_norms(self) -> Array:
        return norm(self.jacobian)

    def gradient(self, unit: Array) -> Array:
        return dot(self.residual / unit, self.jacobian)

    def change(self, step: Array) -> Array:
        return norm(dot(self.jacobian, step))

    def project(self, free: Array) -> Projection:
        return Projection(cosine_offset(self, norm(self.residual), free))

    def gram_matrix(self) -> Array:
        return dot(self.jacobian.T, self.jacobian)

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem:
        inverse = inverse_scale(scale, free)
        scaled = self.jacobian * inverse[None]
        gram = dot(scaled, scaled.T)
        residual = self.residual if shift is None else self.residual + dot(self.jacobian, shift)
        return Subproblem(
            lambda damping: -inverse * dot(_solve_damped(gram, damping, residual), scaled)
        )
