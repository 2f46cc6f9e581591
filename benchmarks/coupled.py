"""Global fits beside independent ones, and orthogonal fits beside ODRPACK."""

import warnings
from functools import partial

import numpy as np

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
