"""The firmware's algorithm as policies of the one iteration, on NumPy or JAX arrays.

With A = JᵀJ and g = −Jᵀf, a step h solves (A + Σμ I) h = g, where the sum is over all tries from
this point. Its gain ratio sees only the latest μ:

    ρ = (‖f‖² − ‖f_new‖²) / P,  P = ½ hᵀ(μh + g),  or ρ = 1 if P is tiny or negative.

A step with ρ > 0 is accepted, and μ follows Nielsen's rule.

The float32 arithmetic is the firmware's, rounding for rounding. Every sum runs in index order, and
every product is rounded before it is added. Library routines promise neither, and one different
rounding can change a count of iterations.

The Cholesky factor of A is Lᵢⱼ = (Aᵢⱼ − Σₖ Lᵢₖ Lⱼₖ) / Lⱼⱼ over k < j, where Lⱼⱼ is the root of
the pivot Aⱼⱼ − Σₖ Lⱼₖ². With gᵀ as one more row of A, that row of L solves L y = g.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.control import fori_loop
from jaxlm.core.evaluation import Gain
from jaxlm.core.iteration import Attempt, Damping, Method, State, Trial
from jaxlm.core.status import Code, first_status
from jaxlm.linear.model import Subproblem
from jaxlm.numerics import Array, absolute, diagonal, namespace, on_host
from jaxlm.pytrees import pytree

# The firmware's limit is absolute, whatever the scale of the problem.
_MIN_PIVOT = np.float32(1e-6)
# Below this value of P, the firmware takes ρ = 1.
_MIN_PREDICTED_DECREASE = np.float32(1e-10)
# Nielsen's one third, as the firmware spells it.
_FASTEST_DECAY = np.float32(0.33333)


class LmStatus(Code):
    """Why a solve ended. `RUNNING` is never returned.

    >>> LmStatus(4).name
    'CHOLESKY_FAIL'
    """

    RUNNING = 0
    RELATIVE_STEP_SUFFICIENTLY_SMALL = 1
    GRADIENT_SUFFICIENTLY_SMALL = 2
    HIT_MAX_ITERATIONS = 3
    CHOLESKY_FAIL = 4
    INVALID_DATA_DIMENSIONS = 5


@jax.tree_util.register_dataclass
@dataclass(slots=True)
class LmParams:
    """Settings of a solve. As in the firmware, none has a default.

    Attributes:
        max_iterations: The most steps to try, rejected ones included.
        initial_u_scale: The first damping, relative to the largest diagonal entry of JᵀJ.
        gradient_threshold: Stop once every entry of Jᵀf is smaller than this.
        relative_step_threshold: Stop once a step is no longer than this share of the state.

    >>> LmParams(30, 1e-4, gradient_threshold=1e-16, relative_step_threshold=1e-7).max_iterations
    30
    """

    max_iterations: Array | int
    initial_u_scale: Array | float
    gradient_threshold: Array | float
    relative_step_threshold: Array | float


def _rounded(value: Array) -> Array:
    """`value`, which the compiler can no longer merge with the operation that uses it."""
    return value if on_host(value) else jnp.where(value == value, value, np.nan)


def dot(a: Array, b: Array) -> Array:
    """Σᵢ aᵢbᵢ over the first axis. The other axes broadcast."""
    if on_host(a) and len(a):
        return cast(Array, np.add.accumulate(a * b)[-1])
    zero = np.zeros(np.broadcast_shapes(a.shape[1:], b.shape[1:]), np.float32)
    return fori_loop(len(a), lambda i, total: total + _rounded(a[i] * b[i]), zero, like=a)


def _largest(vector: Array) -> Array:
    """The maximum as a C loop finds it: a NaN counts in first place, and nowhere else."""
    xp = namespace(vector)
    first = vector[0]
    return xp.where(first != first, first, xp.where(vector > first, vector, first).max())


def _solve_by_cholesky(matrix: Array, right: Array) -> tuple[Array, Array]:
    """The solution, and whether a pivot was too small. A NaN pivot does not count as small."""
    xp, size = namespace(matrix), len(right)
    system, index = xp.concatenate([matrix, right[None]]), np.arange(size + 1)

    def factor_column(j: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # The columns before j hold L, and the others the sums so far.
        table, failed = carry
        reduced = system[:, j] - table[:, j]
        # Given one divisor for the whole column, the compiler would multiply by its reciprocal.
        root = _rounded(xp.where(index >= j, xp.sqrt(reduced[j]), 1))
        column = xp.where(index == j, root, reduced / root)[:, None]
        summed = xp.where(index[None, :size] > j, table + _rounded(column * column[:size].T), table)
        failed = failed | (reduced[j] < _MIN_PIVOT)
        return xp.where(index[None, :size] == j, column, summed), failed

    empty = xp.zeros_like(system), xp.bool_(False)
    low, failed = fori_loop(size, factor_column, empty, like=matrix)

    def substitute(done: Array | int, solution: Array) -> Array:
        i = size - 1 - done
        known = dot(xp.where(index[:size] > i, low[:size, i], 0), solution)
        return xp.where(index[:size] == i, (low[size, i] - known) / low[i, i], solution)

    return fori_loop(size, substitute, xp.zeros_like(right), like=matrix), failed


class Model(NamedTuple):
    """The firmware's evaluation of a point. Its damping is the whole damped diagonal of A."""

    state: Array
    hessian: Array  # A
    gradient: Array  # g
    squares: Array  # ‖f‖²
    tried: Array  # ‖f‖² as the trial of this point found it, without a Jacobian

    @classmethod
    def of(cls, state: Array, residual: Array, jacobian: Array) -> "Model":
        rows = namespace(residual).concatenate([jacobian, residual[:, None]], axis=1)
        gram = dot(rows[:, :, None], rows[:, None, :])
        return cls(state, gram[:-1, :-1], -gram[:-1, -1], squares=gram[-1, -1], tried=gram[-1, -1])

    def solve(self, damped: Array) -> tuple[Array, Array]:
        """The step, and whether the factorization failed."""
        on_diagonal = np.eye(len(self.gradient), dtype=bool)
        matrix = namespace(self.hessian).where(on_diagonal, damped[None], self.hessian)
        return _solve_by_cholesky(matrix, self.gradient)

    def subproblem(self) -> Subproblem:
        return Subproblem(lambda damped: self.solve(damped)[0])


class Proposal(NamedTuple):
    """A trial point. With a status it ends the solve, and the firmware never evaluates it."""

    state: Array
    step: Array
    status: Array


class DampingMemory(NamedTuple):
    """The latest μ, the factor for the next rejection, and A's diagonal with every μ so far."""

    mu: Array
    growth: Array
    diagonal: Array


def gain_ratio(
    squares: Array, new_squares: Array, step: Array, gradient: Array, mu: Array
) -> Array:
    predicted = _rounded(dot(step, _rounded(mu * step) + gradient) / 2)
    ratio = (squares - new_squares) / predicted
    return namespace(ratio).where(predicted < _MIN_PREDICTED_DECREASE, 1, ratio)


@pytree
class CheckedStep:
    params: LmParams

    def trial(self, at: Model, subproblem: Subproblem, damping: Array, moves: Array) -> Trial:
        (step, failed), share = at.solve(damping), self.params.relative_step_threshold
        limit = _rounded(share * (namespace(step).sqrt(dot(at.state, at.state)) + share))
        status = first_status(
            (failed, LmStatus.CHOLESKY_FAIL),
            (dot(step, step) <= limit * limit, LmStatus.RELATIVE_STEP_SUFFICIENTLY_SMALL),
        )
        return Trial(Proposal(at.state + step, step, status), step, damping)


@pytree
class AccumulatingDamping(Damping[Model]):
    params: LmParams

    def init(self, start: Model) -> tuple[Model, DampingMemory]:
        entries = diagonal(start.hessian)
        mu = _rounded(self.params.initial_u_scale * _largest(entries))
        return start, DampingMemory(mu, namespace(mu).float32(2), entries + mu)

    def choose(self, memory: DampingMemory, subproblem: Subproblem) -> Array:
        return memory.diagonal

    def gain(self, memory: DampingMemory, current: Model, trial: Trial, reached: Model) -> Gain:
        ratio = gain_ratio(current.squares, reached.tried, trial.step, current.gradient, memory.mu)
        return Gain(ratio, np.zeros((), bool))

    def judge(self, memory: DampingMemory, attempt: Attempt[Model]) -> tuple[Array, DampingMemory]:
        xp, ratio = namespace(memory.mu), attempt.gain.ratio
        accepted, centred = (attempt.trial.x.status == 0) & (ratio > 0), 2 * ratio - 1
        decay = xp.maximum(_FASTEST_DECAY, 1 - _rounded(centred * centred * centred))
        mu = _rounded(memory.mu * xp.where(accepted, decay, memory.growth))
        entries = xp.where(accepted, diagonal(attempt.reached.hessian), memory.diagonal)
        return accepted, DampingMemory(mu, xp.where(accepted, 2, 2 * memory.growth), entries + mu)


@pytree
class Thresholds:
    params: LmParams

    def init(self, start: Model) -> tuple[Array, None]:
        return self._status_at(start, np.zeros((), np.int32)), None

    def check(
        self, memory: None, attempt: Attempt[Model], current: Model, iterations: Array
    ) -> tuple[Array, None]:
        early = attempt.trial.x.status
        later = self._status_at(current, iterations)
        return first_status((early != 0, early), otherwise=later), None

    def _status_at(self, at: Model, iterations: Array) -> Array:
        is_flat = _largest(absolute(at.gradient)) < self.params.gradient_threshold
        exhausted = iterations.astype(np.uint32) >= self.params.max_iterations
        return first_status(
            (is_flat, LmStatus.GRADIENT_SUFFICIENTLY_SMALL),
            (exhausted, LmStatus.HIT_MAX_ITERATIONS),
        )


def firmware_method(params: LmParams) -> Method[Model]:
    return Method(CheckedStep(params), AccumulatingDamping(params), Thresholds(params))


def outcome(end: State[Model]) -> tuple[Array, Array, Array]:
    """The state, the status and `num_iter`, which leaves out a pass that ended the solve early."""
    ended_early = (end.status != LmStatus.HIT_MAX_ITERATIONS.value) & (end.iterations > 0)
    return end.current.state, end.status, end.iterations - ended_early
