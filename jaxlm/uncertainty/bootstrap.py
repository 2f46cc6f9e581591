"""The bootstrap: data sets simulated around the fitted curve, and fitted as one batch.

When the level of the noise is itself estimated, with ν degrees of freedom, each simulated noise is
multiplied by √(ν / χ²_ν). The refits of a linear model then follow Student's t, so that plain
percentiles keep their coverage with few points too.

The mean of a prior is a datum like the others, and is drawn anew around the fitted value.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from operator import attrgetter

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxlm.batch.chunks import Tick, progress_bar
from jaxlm.core.status import is_success
from jaxlm.inputs.arrays import as_prng_key, checked_count
from jaxlm.inputs.fit import FitProblem
from jaxlm.numerics import Array, as_complex
from jaxlm.problems.batched import Batch, assemble, listed, zipped
from jaxlm.problems.objective import Objective
from jaxlm.problems.on_host import as_numpy
from jaxlm.problems.orthogonal import Points
from jaxlm.problems.stacked import Stacked
from jaxlm.problems.task import Outcome
from jaxlm.pytrees import PyTree, pytree
from jaxlm.results.report import in_tangent_shape
from jaxlm.results.result import AnyArray, brief
from jaxlm.uncertainty.derived import Interval, checked_levels, values_at
from jaxlm.uncertainty.source import RememberedFit, Scatter

_METHODS = ("residuals", "wild", "parametric")
# The most simulated values that are held at once, which limits the memory.
_LARGEST_BLOCK = 1 << 24


@pytree
class Bootstrap:
    """The refits of simulated data sets.

    Attributes:
        params: Shaped like the fit's, behind one axis of samples.
        success: Which refits succeeded. The others are left out of `stderr` and `interval`.
    """

    params: PyTree
    success: AnyArray
    _linear_stderr: PyTree

    @property
    def stderr(self) -> PyTree:
        """The standard deviation of each parameter over the refits."""
        return self._summary(lambda samples: samples.std(0, ddof=1), np.inf)

    def interval(self, level: ArrayLike = 0.95) -> Interval:
        """Percentile intervals, shaped like the fit's `params`."""
        tails = (1 - checked_levels(level)) / 2
        failures = int(np.sum(~np.asarray(self.success)))
        if failures > tails.min() * len(self.success):
            warnings.warn(
                f"{failures} of {len(self.success)} refits failed, more than one tail holds, so "
                "the interval may be too narrow. Bound the parameters, or use profile_intervals.",
                RuntimeWarning,
                stacklevel=2,
            )
        return Interval(
            self._summary(lambda samples: np.quantile(samples, tails, 0), -np.inf),
            self._summary(lambda samples: np.quantile(samples, 1 - tails, 0), np.inf),
        )

    def _summary(
        self, statistic: Callable[[np.ndarray], np.ndarray], undetermined: float
    ) -> PyTree:
        success = np.asarray(self.success)

        def summarize(samples: np.ndarray, linear: np.ndarray) -> Array:
            if np.iscomplexobj(linear):
                parts = [summarize(part(samples), part(linear)) for part in (np.real, np.imag)]
                return as_complex(np.stack(parts, -1))[..., 0]
            # Without two refits, or for a manifold element, there is nothing to summarize.
            usable = samples.ndim > linear.ndim and success.sum() > 1
            kept = samples[success] if usable else np.full((2, *linear.shape), np.nan)
            # Refits stay where they start along a direction that the data do not determine.
            return np.where(np.isinf(linear), undetermined, statistic(kept)).astype(linear.dtype)

        params, linear = jax.device_get((self.params, self._linear_stderr))
        found = jax.tree.map(summarize, in_tangent_shape(params, linear), linear)
        return jax.tree.map(jnp.asarray, found) if isinstance(self.success, jax.Array) else found

    def __repr__(self) -> str:
        return f"Bootstrap(params={brief(self.params)}, success={brief(self.success)})"


def bootstrap(source: RememberedFit, key: object, samples: int, method: str | None) -> Bootstrap:
    source.require_all_data("The bootstrap")
    source.require_success("The bootstrap")
    samples, scatters = checked_count(samples, "samples", 2), list(map(Scatter.of, source.sets()))
    simulate = partial(_simulate, source, [(one, _checked_method(method, one)) for one in scatters])
    rng = np.random.default_rng(np.asarray(jax.random.key_data(as_prng_key(key))))
    block = max(1, _LARGEST_BLOCK // sum(len(scatter.y) for scatter in scatters))
    with source.problem.precision.scope(), progress_bar(None, 0, samples) as tick:
        # A trace must not take for constants the data that are to vary.
        example = simulate(np.random.default_rng(0), 1)
        problem = replace(source.problem, tasks=source.problem.tasks.replace(objective=example))
        problem = problem.traced_for_batch(samples)
        counts = (min(block, samples - done) for done in range(0, samples, block))
        outcomes = [_refit(problem, simulate(rng, n), n, tick) for n in counts]
        ends = [(outcome.x, outcome.status) for outcome in outcomes]
        x, status = jax.tree.map(lambda *blocks: np.concatenate(blocks), *ends)
        success = problem.precision.deliver(is_success(status))
        stderr = source.problem.with_tied_values(source.outcome).stderr
        linear = problem.precision.to_jax_if_expected(problem.layout.tangent_tree(stderr))
        return Bootstrap(problem.parameters(x), success, linear)


def _checked_method(method: str | None, scatter: Scatter) -> str:
    if method is None:
        noise_is_known = np.isinf(scatter.source.dof) and not scatter.is_robust
        method = "parametric" if scatter.is_counts or noise_is_known else "residuals"
    if method not in _METHODS:
        raise ValueError(f"method is {method!r}. Use None or one of {_METHODS}.")
    if scatter.is_counts and method != "parametric":
        raise ValueError("Resampled residuals would not be counts. Use method='parametric'.")
    needs_residuals = method != "parametric" or np.isfinite(scatter.source.dof)
    if needs_residuals and np.asarray(scatter.source.outcome.dof) <= 0:
        raise ValueError(
            "The fit has no degrees of freedom, so its residuals say nothing of the noise. Give "
            "sigma with absolute_sigma=True, and use method='parametric'."
        )
    return method


def _simulate(
    source: RememberedFit, sets: Sequence[tuple[Scatter, str]], rng: np.random.Generator, count: int
) -> Batch[Objective]:
    """The fit's objective for `count` samples. Each of the `sets` comes with its method."""

    @cache
    def draw_level() -> np.ndarray:
        """The factor on all the noise of each sample."""
        dof = source.dof
        return np.sqrt(dof / rng.chisquare(dof, (count, 1))) if np.isfinite(dof) else np.ones(())

    each = [_simulate_set(scatter, rng, count, method, draw_level) for scatter, method in sets]
    problem, objective = source.problem, source.problem.task.objective
    if not problem.members:
        return each[0]
    data = [one.rearranged(attrgetter("data")) for one in each]
    parts = [one.rearranged(attrgetter("observations")) for one in each]
    if (priors := as_numpy(problem.priors_of(problem.task))) is not None:
        assert priors.sigma is not None
        fitted = np.asarray(values_at(Batch(objective), Batch(source.outcome.x))[-1])
        noise = sets[0][0].level() * draw_level() * rng.normal(size=(count, len(fitted)))
        means = np.where(priors.known, fitted + noise * priors.sigma, np.nan).astype(priors.y.dtype)
        data.append(Batch(()))
        parts.append(Batch(priors).replace(y=Batch.per_fit(means)))
    observations = assemble(Stacked, zipped(*parts))
    return Batch(objective).replace(data=zipped(*data), observations=observations)


def _simulate_set(
    scatter: Scatter,
    rng: np.random.Generator,
    count: int,
    method: str,
    draw_level: Callable[[], np.ndarray],
) -> Batch[Objective]:
    """The objective of one data set, with `count` simulations of it."""
    known, source = scatter.known, scatter.source
    objective, data = source.problem.task.objective, source.problem.data
    y, mean = np.tile(scatter.y, (count, 1)), scatter.mean[known]

    def with_data(rows: Array) -> Batch[Objective]:
        return Batch(objective).replace(observations=Batch(data).replace(y=Batch.per_fit(rows)))

    if scatter.is_counts:
        y[:, known] = rng.poisson(mean, (count, len(mean)))
        return with_data(y)
    noise, level = _whitened_noise(scatter, rng, (count, len(mean)), method), draw_level()
    if (shifts := source.problem.x_shift(source.outcome)) is None:
        y[:, known] = mean + scatter.coloured(noise * level)
        return with_data(y)

    def draw() -> np.ndarray:
        whitened = np.zeros(y.shape)
        whitened[:, known] = level * _whitened_noise(scatter, rng, (count, len(mean)), method)
        return whitened

    curve, points = source.problem.curve, as_numpy(objective.data)
    shifted = [(x + shift).astype(x.dtype) for x, shift in zip(points.x, shifts, strict=True)]
    on_curve = np.ravel(values_at(Batch(replace(curve, data=shifted)), Batch(source.outcome.x)))
    scattered = _scattered_points(points, shifts, on_curve, draw)
    return with_data(scattered.stacked.y).replace(data=scattered)


def _whitened_noise(
    scatter: Scatter, rng: np.random.Generator, shape: tuple[int, int], method: str
) -> np.ndarray:
    if method == "parametric":
        if np.iscomplexobj(scatter.y):
            return scatter.level() * (rng.normal(size=shape) + 1j * rng.normal(size=shape))
        return scatter.level() * rng.normal(size=shape)
    residuals = scatter.residuals()
    if method == "wild":
        return np.asarray(residuals * rng.choice([-1, 1], shape))
    # Without a constant term they need not average zero. Outliers would drag the mean, though.
    return rng.choice(residuals if scatter.is_robust else residuals - residuals.mean(), shape)


def _refit(problem: FitProblem, simulated: Batch[Objective], count: int, tick: Tick) -> Outcome:
    """Fit the simulated data with the function of `problem`, which was traced for a batch."""
    own, options = problem.task.objective, replace(problem.task.options, history=False)
    objectives = simulated.rearranged(
        lambda one: replace(own, data=one.data, observations=one.observations)
    )
    tasks = problem.tasks.replace(objective=objectives, options=options)
    batch = replace(problem, tasks=tasks, batch=(count,))
    return batch.with_positive_widths(batch.solve(tick)[1])


def _scattered_points(
    points: Points, shifts: list[Array], mean: Array, noise: Callable[[], Array]
) -> Batch[Points]:
    """Data sets around the shifted points, where the model gives `mean`. `noise` is whitened."""

    def scattered(x: Array, shift: Array, sigma: Array | None) -> Array | Batch[Array]:
        if sigma is None:
            return x
        draws = np.stack([noise() for _ in range(x.size // len(mean))], 1).reshape(-1, *x.shape)
        return Batch.per_fit((x + shift + np.nan_to_num(sigma) * draws).astype(x.dtype))

    y = mean + noise() * (1 if points.sigma is None else points.sigma)
    y = np.where(np.isnan(points.y), np.nan, y).astype(points.y.dtype)
    x = listed(map(scattered, points.x, shifts, points.sigma_x))
    return assemble(points._replace, x=x, y=Batch.per_fit(y))
