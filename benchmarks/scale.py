"""One huge fit, and a batch from disk. Each runs in a process of its own, for its peak memory."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.optimize

import jaxlm
from benchmarks import workloads
from benchmarks.tables import in_a_process, print_table, seconds, with_peak

POINTS, FITS = 10_000_000, 20_000_000


def peaks(x, *p):
    return sum(p[i] * np.exp(-(((x - p[i + 1]) / p[i + 2]) ** 2)) for i in (0, 3, 6)) + p[9]


def one_huge_fit(solver):
    """The seconds, the peak and the parameters. jaxlm adds its warm seconds and its errors."""
    rng, truth = np.random.default_rng(0), np.array(workloads.CURVES[5].truth)
    x, start = np.linspace(0, 10, POINTS), truth * rng.uniform(0.95, 1.05, 10)
    y, results = peaks(x, *truth) + rng.normal(0, 0.05, POINTS), []
    call = {
        "jaxlm": lambda: jaxlm.fit(workloads.peaks, x, y, start),
        "curve_fit": lambda: scipy.optimize.curve_fit(peaks, x, y, start)[0],
        "least_squares": lambda: scipy.optimize.least_squares(lambda p: peaks(x, *p) - y, start).x,
    }[solver]
    time, peak = with_peak(lambda: seconds(lambda: results.append(call())))
    if solver != "jaxlm":
        return [time, peak, results[0].tolist()]
    assert results[0].success
    return [time, peak, results[0].params.tolist(), seconds(call), results[0].stderr.tolist()]


def huge_fit():
    first, peak, params, warm, errors = in_a_process("scale", "one_huge_fit", "jaxlm")
    rows = [["jaxlm", f"{warm:.1f} (first call {first:.1f})", "", f"{peak:.0f}", ""]]
    for solver in ("curve_fit", "least_squares"):
        time, peak, theirs = in_a_process("scale", "one_huge_fit", solver)
        gap = np.max(np.abs(np.subtract(theirs, params)) / errors)
        ratio = f"{time / warm:.1f}"
        rows.append([f"SciPy `{solver}`", f"{time:.1f}", ratio, f"{peak:.0f}", f"{gap:.0e}"])
    header = ["solver", "s", "× jaxlm's time", "MB beyond the data", "standard errors from jaxlm"]
    print_table(f"One fit of {POINTS:,} points and 10 parameters, in float64", header, rows)


def from_a_file(count):
    """Fit spots from a file, and save their parameters chunk by chunk."""
    spots, count, successes = workloads.spots(5, 100_000), int(count), []
    with tempfile.TemporaryDirectory() as folder:
        with (Path(folder) / "spots").open("wb") as file:
            for _ in range(count // len(spots.y)):
                spots.y.tofile(file)
        y = np.memmap(file.name, np.float32, "r", shape=(count, 25))

        def job():
            with (Path(folder) / "params").open("wb") as saved:
                for _, result in jaxlm.fit_chunks(spots.model, spots.x, y, [500, 2, 2, 1, 10]):
                    result.params.tofile(saved)
                    successes.append(result.success.sum())

        return [y.nbytes / 1e6, *with_peak(lambda: seconds(job)), int(sum(successes))]


def from_disk():
    rows = []
    for count in (FITS // 10, FITS):
        size, time, peak, successes = in_a_process("scale", "from_a_file", count)
        rows.append([f"{count:,}", f"{size:,.0f}", f"{time:.1f}", f"{peak:.0f}", f"{successes:,}"])
    header = ["fits", "file, MB", "s, with compilation", "rise in memory, MB", "successes"]
    print_table("5 × 5 spots from a memory-mapped file", header, rows)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](sys.argv[2])))
