"""The outputs recorded from Octave, and the optima that other solvers found for its problems."""

import json
import re
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.nist import DATA
from jaxlm.compat import octave

FILE = DATA / "reference" / "octave.json"
WORDS = {"nan": np.nan, "inf": np.inf, "-inf": -np.inf}
WARNINGS = {
    "equal_bounds": "lbound equals ubound",
    "clipped_to_upper": "above ubound .* clipped",
    "clipped_to_lower": "below lbound .* clipped",
    "outside_bounds_kept": "It is kept",
    "infeasible_inequality": "the inequality",
    "infeasible_equality": "the equality",
}


def decoded(value):
    if isinstance(value, dict):
        return {key: decoded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [decoded(item) for item in value]
    return WORDS.get(value, value) if isinstance(value, str) else value


RECORDED = decoded(json.loads(FILE.read_text())) if FILE.exists() else {"cases": [{"name": "none"}]}


def function_of(text, data, arrays):
    scope = {name: np.array(value) for name, value in data.items()} | {"jnp": arrays}
    return eval(f"lambda x, t=None: {text}", scope)


def settings_of(case, arrays):
    settings = dict(case["settings"])
    for name in {"inequc", "equc"} & set(settings):
        given = settings[name]
        settings[name] = [given["mc"], given["vc"]] if "mc" in given else []
        if "gen" in given:
            settings[name].append(function_of(given["gen"], case["data"], arrays))
    return settings


def flat(value):
    return np.hstack([*value.values()]) if isinstance(value, dict) else np.ravel(value)


def violation(settings, p):
    worst = [0.0, *(settings.get("lbound", p) - p), *(p - settings.get("ubound", p))]
    for name, measure in (("inequc", np.negative), ("equc", np.abs)):
        items = settings.get(name, [])
        if len(items) > 1:
            worst += [*measure(p @ np.array(items[0]) + items[1])]
        if len(items) % 2:
            worst += [*measure(items[-1](p))]
    return max(worst)


def parts_of(case, arrays):
    if case["function"] == "nonlin_residmin":
        return function_of(case["residual"], {**case["data"]}, arrays), ()
    return function_of(case["model"], case["data"], arrays), (case["data"]["t"], case["data"]["y"])


@pytest.mark.slow
@pytest.mark.parametrize("arrays", [np, jnp], ids=["numpy", "jax"])
@pytest.mark.parametrize("case", RECORDED["cases"], ids=lambda case: case["name"])
def test_each_recorded_problem_reaches_the_best_optimum_or_its_early_stop(case, arrays, shared):
    (f, curve), settings = parts_of(case, arrays), settings_of(case, arrays)
    if not curve and "t" in case["data"]:
        f.__defaults__ = (np.array(case["data"]["t"]),)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        p, values, cvg, outp = getattr(octave, case["function"])(f, case["x0"], *curve, settings)
    recorded, best = case["octave"], case["best"]
    if "warnings" in recorded:
        assert len(caught) == len(recorded["warnings"])
        for warning, label in zip(caught, recorded["warnings"], strict=True):
            assert re.search(WARNINGS[label], str(warning.message))
    plain = parts_of(case, np)[0]
    plain.__defaults__ = f.__defaults__
    assert_allclose(values, plain(p, *map(np.array, curve[:1])), atol=1e-13)
    squares = np.sum((settings.get("weights", 1) * (values - (curve[1] if curve else 0))) ** 2)
    assert violation(settings_of(case, np), flat(p)) < 1e-9

    if recorded.get("cvg") == 0:
        assert (cvg, outp["niter"]) == (0, recorded["niter"])
        if "max_fract_change" in settings:
            assert_allclose(p[:2], recorded["p"][:2])
    elif "max_fract_change" in settings and 0 in case["x0"]:
        assert cvg > 0
        assert_allclose(p, recorded["p"], atol=1e-5)
    elif "fract_prec" in settings:
        assert cvg == recorded["cvg"]
        assert_allclose(squares, best["ss"], rtol=1e-3)
    else:
        assert cvg > 0
        assert_allclose(squares, best["ss"], rtol=1e-6, atol=1e-12)
        for name, expected in best["lambda"].items():
            assert_allclose(flat(outp["lambda"][name]), expected, rtol=1e-3, atol=1e-4)
        for name in ("lower", "upper") if "lambda" in recorded else ():
            is_struct = isinstance(recorded["lambda"][name], dict)
            assert isinstance(outp["lambda"][name], dict) == is_struct


@pytest.mark.parametrize("arrays", [np, pytest.param(jnp, marks=pytest.mark.slow)])
def test_the_statistics_are_the_recorded_ones(arrays, shared):
    cases = [case for case in RECORDED["cases"] if "stat_settings" in case]
    assert len(cases) >= 7
    for case in cases:
        (f, curve), expected = parts_of(case, arrays), dict(case["octave"]["stat"])
        f.__defaults__ = (np.array(case["data"]["t"]),)
        asked = {f"ret_{name.removesuffix('_diagonal')}": True for name in expected}
        statistics = octave.curvefit_stat if curve else octave.residmin_stat
        settings = {"objf_type": "wls", **case["stat_settings"], **asked}
        found = statistics(f, case["octave"]["p"], *curve, settings)
        if "covd" in found:
            found["covd_diagonal"] = np.diag(found.pop("covd"))
        assert found.keys() == expected.keys()
        # Octave's own differences are good to five digits, and the same ones agree far better.
        for name in expected:
            assert_allclose(found[name], expected[name], 1e-8 if arrays is np else 2e-5, 1e-11)


def test_a_back_end_gets_the_recorded_hook(shared):
    case, seen = RECORDED["hook_example"], {}

    def backend(f, pin, hook):
        mask, fixed = np.ones(len(hook["eq_idx"]), bool), {"fixed": hook["fixed"]}
        seen.update(hook, pin=pin, f_cstr=hook["f_cstr"](pin, mask), dfdp=hook["dfdp"](pin, fixed))
        seen["df_cstr"] = hook["df_cstr"](pin, mask, fixed | {"f": seen["f_cstr"]})
        return pin, f(pin), 0, {}

    settings = settings_of(case, np) | {"Algorithm": backend}
    octave.nonlin_residmin(function_of(case["residual"], case["data"], np), case["x0"], settings)

    def compare(found, expected):
        if isinstance(expected, dict):
            for name in expected:
                compare(found[name], expected[name])
        elif expected is None or isinstance(expected, str):
            assert found == expected
        else:
            assert np.shape(found) == np.shape(expected)
            assert_allclose(found, expected, atol=1e-11)

    compare(seen, case["expected"])
