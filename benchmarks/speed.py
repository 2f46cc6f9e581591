"""Batch fits beside the peers, the price of each feature, and the price of a gradient."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxlm
from benchmarks import peers, workloads
from benchmarks.tables import print_table, race, seconds


def fit(workload, **keywords):
    keywords.setdefault("bounds", workload.bounds)
    return jaxlm.fit_batch(workload.model, workload.x, workload.y, workload.p0, **keywords)


def to_numpy(solve, workload):
    return np.asarray(solve(workload.p0, workload.y))


def beside_peers(workload):
    first_call = seconds(lambda: fit(workload.first(1)))
    sample = workload.first(peers.FITS)
    ours = lowest = peers.costs(sample, fit(sample).params)
    calls, counts = {"jaxlm": partial(fit, workload)}, {"jaxlm": len(workload.y)}
    for name in peers.TOLERANCES:
        solve, found, _ = peers.tuned(name, sample, lowest)
        lowest = np.fmin(lowest, found)
        calls[name], counts[name] = partial(to_numpy, jax.jit(solve), sample), peers.FITS
    if workload.model is workloads.spot and peers.simd_kernel():
        calls["C"], counts["C"] = partial(peers.simd_kernel(), workload), len(workload.y)
    assert peers.is_accurate(ours, lowest)
    rates = {name: counts[name] / best for name, best in race(calls, 5).items()}
    return [
        workload.name,
        *(f"{round(rates[name], -2):,.0f}" for name in ("jaxlm", *peers.TOLERANCES)),
        f"{rates['jaxlm'] / max(rates[name] for name in peers.TOLERANCES):.1f}",
        f"{rates['jaxlm'] / rates['C']:.2f}" if "C" in rates else "",
        f"{first_call:.1f} s",
    ]


def batches():
    cases = [partial(workloads.spots, 5, 2**18), partial(workloads.spots, 11, 2**16)]
    cases += [partial(workloads.curve, curve, 2**16) for curve in workloads.CURVES]

    def rows():
        leads = []
        for case in cases:
            yield (row := beside_peers(case()))
            leads.append(float(row[4]))
        for name, summary in {"worst": min, "median": np.median}.items():
            yield [name, "", "", "", f"{summary(leads):.1f}", "", ""]

    print_table(
        "Fits a second",
        ["workload", "jaxlm", "JAXopt", "Optimistix", "× faster peer", "× C kernel", "first call"],
        rows(),
    )


def by_scipy(workload):
    """The parameters that `trf` finds in float64, from the same starts."""
    x = np.float64(workload.x)
    with jax.enable_x64(True):
        model = jax.jit(lambda p: workload.model(x, *p))
        return np.array(
            [
                scipy.optimize.least_squares(
                    lambda p, y=y: np.asarray(model(p)) - y, np.float64(p0), bounds=workload.bounds
                ).x
                for y, p0 in zip(workload.y, workload.p0, strict=True)
            ]
        )


def noisy_batches():
    batches = [workloads.bounded_decays(noise, 2**16) for noise in (0.002, 0.05)]
    times, rows = race({each.name: partial(fit, each) for each in batches}, 3), []
    for each in batches:
        result, sample = fit(each), each.first(1000)
        ours, theirs = (peers.costs(sample, p) for p in (result.params[:1000], by_scipy(sample)))
        shares = result.success.mean(), np.mean(ours <= 1.001 * theirs)
        rate, ratio = len(each.y) / times[each.name], times[each.name] / times[batches[0].name]
        rows.append(
            [each.name, f"{round(rate, -2):,.0f}", f"{ratio:.2f}", *map("{:.1%}".format, shares)]
        )
    header = ["workload", "fits a second", "× the time", "succeed", "as good as SciPy"]
    print_table("A bounded batch as the noise grows", header, rows)


def features():
    spots = workloads.spots(5, 2**17)
    gaps = np.random.default_rng(1).random(spots.y.shape) < 0.05
    calls = {
        "plain": partial(fit, spots),
        "bounds, active in a third of the fits": partial(
            fit, spots, bounds=([0, 0, 0, 0.3, 9], [1e4, 4, 4, 5, 1e2])
        ),
        "5% of the points missing": partial(fit, spots._replace(y=np.where(gaps, np.nan, spots.y))),
        "Poisson noise": partial(fit, spots, noise="poisson"),
        "Huber, scale 30 (1.345σ at the peak)": partial(fit, spots, loss=jaxlm.losses.Huber(30.0)),
        "Huber, scale 10 (0.45σ at the peak)": partial(fit, spots, loss=jaxlm.losses.Huber(10.0)),
    }
    times = race(calls, 15)
    rows = [[name, f"{best / times['plain']:.2f}"] for name, best in times.items()]
    print_table("Features, on 5 × 5 spots", ["fit", "× the plain time"], rows[1:])


def gradients():
    spots = workloads.spots(5, 2**16)
    sample = spots.first(peers.FITS)

    def timed(solve, workload, transform):
        function = jax.jit(transform(lambda y, starts: jnp.sum(solve(starts, y)[:, 1] ** 2)))
        return partial(function, jnp.asarray(workload.y), jnp.asarray(workload.p0))

    def ours(starts, y):
        return fit(spots._replace(y=y, p0=starts)).params

    calls = {
        "jaxlm, value alone": timed(ours, spots, lambda function: function),
        "jaxlm": timed(ours, spots, jax.value_and_grad),
    }
    lowest = peers.costs(sample, fit(sample).params)
    for name in peers.TOLERANCES:
        calls[name] = timed(peers.tuned(name, sample, lowest)[0], sample, jax.value_and_grad)
    times = {name: best / len(calls[name].args[0]) for name, best in race(calls).items()}
    print_table(
        "Value and gradient, on 5 × 5 spots",
        ["solver", "fits a second", "× jaxlm's time"],
        [
            [name, f"{round(1 / each, -2):,.0f}", f"{each / times['jaxlm']:.2f}"]
            for name, each in times.items()
        ],
    )
