"""Global fits beside independent ones and variable projection; orthogonal fits beside ODRPACK."""

import warnings
from functools import partial

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxlm
from benchmarks.tables import print_table, race, seconds
from benchmarks.workloads import decay, lorentzians


def global_fits():
    rng, rows = np.random.default_rng(0), []
    for model, points, truth, shared, count in [
        (decay, 32, [2, 0.6, 0.3], ["k"], 20_000),
        (decay, 32, [2, 0.6, 0.3], ["k"], 200_000),
        (decay, 32, [2, 0.6, 0.3], ["b"], 200_000),
        (lorentzians, 64, [2, 3, 0.7, 1.5, 6.5, 0.9, 0.3], ["c1", "c2"], 200_000),
    ]:
        x = np.linspace(0, 10, points)
        y = rng.uniform(0.5, 1.5, (count, 1)) * np.asarray(model(x, *truth), float)
        y += rng.normal(0, 0.05, y.shape)
        start = 1.05 * np.array(truth)
        whole = partial(jaxlm.fit_global, model, x, y, start, shared=shared)
        first, result = seconds(whole), whole()
        assert result.success
        apart = partial(jaxlm.fit_batch, model, x, y, start)
        ours, batch = race({"global": whole, "batch": apart}, rounds=1).values()
        name = f"{model.__name__}, shared {' and '.join(shared)}"
        rows.append([name, f"{count:,}", f"{first:.1f}", f"{ours:.2f}", f"{ours / batch:.1f}"])
    header = ["model", "data sets", "first call, s", "warm, s", "× `fit_batch`'s time"]
    print_table("Global fits, in float64", header, rows)


def three_decays(t, a1, k1, a2, k2, a3, k3):
    return a1 * jnp.exp(-k1 * t) + a2 * jnp.exp(-k2 * t) + a3 * jnp.exp(-k3 * t)


def projected_by_scipy(t, y, start, method):
    """The rates, with one QR of the basis for all sets, and Kaufman's Jacobian."""

    def residual(rates):
        q, _ = np.linalg.qr(np.exp(-np.outer(t, rates)))
        return (y @ q @ q.T - y).ravel()

    def jacobian(rates):
        basis = np.exp(-np.outer(t, rates))
        (q, r), slopes = np.linalg.qr(basis), -t[:, None] * basis
        amplitudes, outside = np.linalg.solve(r, (y @ q).T), slopes - q @ (q.T @ slopes)
        return (amplitudes[:, :, None] * outside.T[:, None]).reshape(len(rates), -1).T

    return scipy.optimize.least_squares(residual, start, jacobian, method=method).x


def variable_projection():
    rng, t, rows = np.random.default_rng(0), np.linspace(0, 10, 500), []
    y = rng.uniform(0.5, 2, (400, 3)) @ np.exp(-np.outer([3, 0.8, 0.15], t))
    y += rng.normal(0, 0.02, y.shape)
    a, b, c = (jaxlm.models.Exponential(prefix) for prefix in ("a_", "b_", "c_"))
    for name, model, shared in [
        ("a function", three_decays, ["k1", "k2", "k3"]),
        ("ready", a + b + c, ["a_rate", "b_rate", "c_rate"]),
    ]:
        for rates in ([4, 1, 0.1], [5, 1.5, 0.05]):
            start = [value for rate in rates for value in (1, rate)]
            calls = {m: partial(projected_by_scipy, t, y, rates, m) for m in ("trf", "lm")}
            ours = partial(jaxlm.fit_global, model, t, y, start, shared=shared)
            first, found = seconds(ours), ours().params
            for call in calls.values():
                np.testing.assert_allclose(sorted(found[k] for k in shared), sorted(call()), 1e-5)
            warm, *peers = race({"ours": ours, **calls}).values()
            times = f"{1e3 * first:.0f}", f"{1e3 * warm:.0f}", f"{warm / min(peers):.2f}"
            rows.append([name, ", ".join(map(str, rates)), *times])
    header = ["model", "starting rates", "first call, ms", "warm, ms", "× SciPy's time"]
    print_table("Three shared rates over 400 sets of 500 points", header, rows)


def peak(x, height, center, sigma):
    return height * np.exp(-(((x - center) / sigma) ** 2) / 2)


def orthogonal_fits():
    with warnings.catch_warnings(action="ignore"):
        from scipy import odr
    rng, start, rows = np.random.default_rng(0), [2.5, 1.8, 0.8], []
    for count in (100, 10_000, 100_000):
        x = np.linspace(0, 4, count)
        x, y = x + rng.normal(0, 0.05, count), peak(x, 3, 2, 0.7) + rng.normal(0, 0.04, count)

        def theirs(x=x, y=y):
            data, model = odr.RealData(x, y, 0.05, 0.04), odr.Model(lambda p, x: peak(x, *p))
            return odr.ODR(data, model, start, sstol=1e-14).run()

        ours = partial(jaxlm.fit, peak, x, y, start, sigma=0.04, sigma_x=0.05)
        first = seconds(ours)
        np.testing.assert_allclose(ours().params, theirs().beta, rtol=1e-5)
        warm, peer = race({"ours": ours, "theirs": theirs}, rounds=2).values()
        rows.append([f"{count:,}", f"{1e3 * first:.0f}", f"{1e3 * warm:.0f}", f"{warm / peer:.1f}"])
    header = ["points", "first call, ms", "warm, ms", "× `scipy.odr`'s time"]
    print_table("An orthogonal fit of a NumPy model", header, rows)
