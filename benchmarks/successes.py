"""Is `success` true? Seeded fits of ten families from three kinds of start, each judged by SciPy.

The judge shares no code with jaxlm. It works in float64, with Jacobians by the complex step.
"""

import itertools
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxlm
from benchmarks.tables import print_table

DRAWS = 14
STARTS = ("good", "far", "wrong sign")
FORMS = ("alone", "jit", "batch")
LIBRARIES = {"NumPy": np, "JAX": jnp}
# The share of the cost that a polish may still remove at a minimum.
LEFT_OVER = {np.float32: 1e-3, np.float64: 1e-7}
# A parameter so many times its true size has run away, if J has lost rank there.
_HUGE, _SINGULAR = 1e3, 1e-7
# A parameter that moves the model by less than this share of the data lies on a plateau.
_NO_EFFECT = 1e-10


class Family(NamedTuple):
    model: Callable  # of the array library, x and the parameters
    x: np.ndarray
    truth: tuple


def _bell(xp, u):
    return xp.exp(-0.5 * u**2)


T = np.linspace(0.1, 5, 50)
FAMILIES = {
    "decay": Family(lambda xp, t, a, k, c: a * xp.exp(-k * t) + c, T, (1000, 0.8, 100)),
    "two decays": Family(
        lambda xp, t, a, k, b, q: a * xp.exp(-k * t) + b * xp.exp(-q * t), T, (5, 3, 2, 0.4)
    ),
    "Gaussian": Family(
        lambda xp, x, h, c, w, b: h * _bell(xp, (x - c) / w) + b, 20 + 4 * T, (80, 30, 2, 10)
    ),
    "Lorentzian": Family(
        lambda xp, x, h, c, w, b: h / (1 + xp.square((x - c) / w)) + b, T, (3, 2.5, 0.4, 1)
    ),
    "saturation": Family(lambda xp, s, v, k: xp.divide(v * s, k + s), T, (0.02, 1.5)),
    "edge": Family(
        lambda xp, x, h, c, w, b: h * xp.tanh((x - c) / w) + b, 100 * T, (4, 250, 40, 6)
    ),
    "power law": Family(lambda xp, x, a, n, c: a * xp.power(x, n) + c, T, (2, 0.5, 1)),
    "damped sine": Family(
        lambda xp, t, a, k, w, p: a * xp.exp(-k * t) * xp.sin(w * t + p), T, (2, 0.4, 4, 1)
    ),
    "stretched decay": Family(
        lambda xp, t, a, k, n: a * xp.exp(-k * xp.power(t, n)), T, (50, 0.7, 0.8)
    ),
    "Arrhenius": Family(
        lambda xp, t, a, e, c: a * xp.exp(-e / t) + c, 300 + 60 * T, (1e4, 2000, 20)
    ),
}


class Draws(NamedTuple):
    """A row for each fit."""

    kinds: list[str]
    truths: np.ndarray
    y: np.ndarray
    starts: np.ndarray


def draw(name, count, seed=0):
    """`count` data sets for each kind of start, with noise of 1% of their range."""
    (model, x, usual), kinds = FAMILIES[name], np.repeat(STARTS, count)
    rng = np.random.default_rng([seed, list(FAMILIES).index(name)])
    shape = len(kinds), len(usual)
    truths = usual * rng.uniform(0.85, 1.15, shape)
    y = np.array([model(np, x, *p) for p in truths])
    y += rng.normal(0, 0.01, y.shape) * np.ptp(y, axis=1, keepdims=True)
    spread = np.select([kinds == "good", kinds == "far"], [0.03, 1.5], 0.5)[:, None]
    is_turned = np.arange(shape[1]) == rng.integers(shape[1], size=(shape[0], 1))
    signs = np.where(is_turned & (kinds == "wrong sign")[:, None], -1, 1)
    return Draws(list(kinds), truths, y, truths * signs * np.exp(spread * rng.normal(size=shape)))


def by_jaxlm(name, library, dtype, form, draws):
    """The parameters, the cost and the status of each fit."""
    family = FAMILIES[name]
    x, y, starts = (a.astype(dtype) for a in (family.x, draws.y, draws.starts))

    def model(x, *params):
        return family.model(LIBRARIES[library], x, *params)

    def fields(res):
        return res.params, res.cost, res.status

    def one(y, start):
        return fields(jaxlm.fit(model, x, y, start))

    with jax.enable_x64(dtype == np.float64), np.errstate(all="ignore"):
        if form == "batch":
            return list(zip(*fields(jaxlm.fit_batch(model, x, y, starts)), strict=True))
        return jax.device_get(list(map(jax.jit(one) if form == "jit" else one, y, starts)))


def _residual(name, y):
    model, x, _ = FAMILIES[name]
    return lambda p: model(np, x, *p) - y


def _least_squares(residual, start, **keywords):
    """None where SciPy refuses the start, or fails on what is not finite."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return scipy.optimize.least_squares(residual, start, **keywords)
        except (ValueError, np.linalg.LinAlgError):
            return None


def _jacobian(residual, p):
    steps = 1e-30 * np.where(p == 0, 1, abs(p))
    return np.transpose([residual(p + 1j * row).imag for row in np.diag(steps)]) / steps


def _polished(residual, start):
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": None, "max_nfev": 100}
    return _least_squares(residual, start, jac=partial(_jacobian, residual), x_scale="jac", **tight)


@np.errstate(all="ignore")
def verdict(name, y, truth, params, cost, dtype):
    """What a point is: the "best" minimum, "another" one, or why it is none."""
    residual, params, allowed = _residual(name, y), np.array(params, float), LEFT_OVER[dtype]
    end = _polished(residual, params)
    own, jacobian = np.sum(residual(params) ** 2) / 2, _jacobian(residual, params)
    if end is None or not abs(cost - own) <= max(allowed, 1e-6) * own:
        return "wrong cost"
    if end.cost < (1 - allowed) * own:
        return "not stationary"
    lengths = np.hypot.reduce(jacobian)
    if (lengths * abs(params) <= _NO_EFFECT * np.linalg.norm(y)).any():
        return "plateau"
    is_singular = np.linalg.svd(jacobian / lengths)[1][-1] < _SINGULAR
    if is_singular and (abs(np.log(abs(params / truth))) > np.log(_HUGE)).any():
        return "run away"
    return "best" if own < (1 + 1e-3) * _polished(residual, truth).cost else "another"


class Ending(NamedTuple):
    family: str
    start: str
    index: int
    status: str
    claims_success: bool
    verdict: str

    @property
    def is_minimum(self):
        return self.verdict in ("best", "another")

    @property
    def is_false_success(self):
        return self.claims_success and not self.is_minimum


def endings(name, library, dtype, form, count=DRAWS, seed=0):
    draws = draw(name, count, seed)
    fits = by_jaxlm(name, library, dtype, form, draws)
    for i, (params, cost, status) in enumerate(fits):
        y, status = draws.y[i].astype(dtype).astype(float), jaxlm.Status(status)
        success = status in (jaxlm.Status.CONVERGED, jaxlm.Status.ZERO_RESIDUAL)
        found = verdict(name, y, draws.truths[i], params, float(cost), dtype)
        yield Ending(name, draws.kinds[i], i, status.name, success, found)


def endings_of_scipy(name, seed):
    draws = draw(name, DRAWS, seed)
    for i, (kind, truth, y, start) in enumerate(zip(*draws, strict=True)):
        sol = _least_squares(_residual(name, y), start)
        # Its default tolerances ask for less than ours, so it is judged as leniently as float32.
        found = verdict(name, y, truth, sol.x, sol.cost, np.float32) if sol else "wrong cost"
        yield Ending(name, kind, i, "", bool(sol and sol.success), found)


def _row(label, found):
    def share(flags):
        return f"{np.mean(flags):.1%}"

    by_start = {kind: [e for e in found if e.start == kind] for kind in STARTS}
    return [
        label,
        f"{len(found):,}",
        sum(e.is_false_success for e in found),
        share([e.is_minimum and not e.claims_success for e in found]),
        *(share([e.claims_success and e.verdict == "best" for e in by_start[k]]) for k in STARTS),
    ]


def main():
    found, lies = defaultdict(list), Counter()
    for name, (seed, (dtype, library)) in itertools.product(
        FAMILIES, enumerate(itertools.product(LEFT_OVER, LIBRARIES))
    ):
        for form in FORMS:
            some = list(endings(name, library, dtype, form, seed=seed))
            found[f"jaxlm, {dtype.__name__}, {form}"] += some
            lies.update((name, library, form, e.verdict) for e in some if e.is_false_success)
        found["SciPy, defaults"] += endings_of_scipy(name, seed)
    header = ["solver", "fits", "false successes", "false failures"]
    header += [f"best minimum, {kind} start" for kind in STARTS]
    print_table("Successes", header, [_row(*pair) for pair in sorted(found.items(), reverse=True)])
    for lie, count in lies.items():
        print(count, "false:", *lie)
