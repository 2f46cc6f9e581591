"""What a release promises: its public signatures, and pickles of its objects.

To record a release, run `python -m tests.released.record` with that release's jaxlm on the path,
and give it a new folder beside this file. A folder that has been committed is never written again.
"""

import enum
import importlib
import inspect
import json
import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxlm
from jaxlm import losses, manifolds, models
from jaxlm.compat import contexthub, symforce

MODULES = """
    jaxlm jaxlm.losses jaxlm.manifolds jaxlm.graph jaxlm.io jaxlm.plot jaxlm.xarray jaxlm.models
    jaxlm.compat.scipy jaxlm.compat.octave jaxlm.compat.symforce jaxlm.compat.contexthub
""".split()
T, Y = np.arange(4.0), np.array([1.0, 2, 4, 7])
X = np.linspace(0, 10, 41)
PEAK = 2 * np.exp(-(((X - 4) / 0.8) ** 2) / 2) + 1
# Two poses that agree on a landmark, and a prior that is half a unit off.
MAP = """
VERTEX_SE2 0 0 0 0
VERTEX_SE2 1 1 0 0
VERTEX_XY 5 1 2
EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1
EDGE_SE2_XY 0 5 1 2 1 0 1
EDGE_SE2_XY 1 5 0 2 1 0 1
EDGE_PRIOR_SE2 1 1.5 0 0 4 0 0 4 0 4
"""


def parameters(function):
    """Each as its name, its kind, and the text of its default."""

    def default(value):
        if value is inspect.Parameter.empty:
            return None
        return "Options()" if isinstance(value, jaxlm.Options) else repr(value)

    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in found if p.name[0] != "_"]


def members(cls):
    if issubclass(cls, enum.Enum):
        return {name: member.value for name, member in cls.__members__.items()}
    own = [base for base in cls.__mro__ if base.__module__.startswith("jaxlm")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    found = {name: getattr(cls, name, None) for name in sorted(names) if name[0] != "_"}
    return {name: parameters(v) if inspect.isroutine(v) else None for name, v in found.items()}


def public_api():
    """From each public name to its parameters, its value in an enum, or None."""
    api = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_ours = callable(value) and value.__module__.startswith("jaxlm")
            is_abstract = isinstance(value, enum.EnumType) or getattr(value, "_is_protocol", False)
            has_signature = is_ours and not is_abstract
            api[path] = parameters(value) if has_signature else None
            if inspect.isclass(value):
                api |= {f"{path}.{member}": held for member, held in members(value).items()}
    return api


def line(t, a, b):
    return a + b * t


def misfit(p):
    return line(T, *p) - Y


def symforce_solve():
    def linearize(values, out):
        out.residual = np.array([values.at("x") - 3])
        out.hessian_lower, out.rhs = [[1]], out.residual

    solver = symforce.LevenbergMarquardtSolver(symforce.OptimizerParams(debug_stats=True))
    return symforce.optimize(solver, linearize, symforce.Values({"x": 0.0}))


def examples():
    """Objects of every kind that a user may have stored."""
    options = jaxlm.Options(max_iterations=9, history=True)
    fit = jaxlm.fit(line, T, Y, {"a": 1, "b": 1}, bounds=(-9, 9), options=options)
    nielsen, progress = jaxlm.Options(damping="nielsen"), []
    jaxlm.least_squares(misfit, [1, 1], options=jaxlm.Options(callback=progress.append))
    steps = jaxlm.Factors(jaxlm.graph.between, [[0, 1], [1, 2]], np.ones(2), sigma=0.5)
    firmware = contexthub.LmParams(30, 1e-4, 1e-5, 1e-7)
    kinds = [name for name in losses.__all__ if name != "Loss"]
    spectrum = models.Gaussian("peak") + models.Constant()
    return {
        "options": jaxlm.Options(50, 1e-6, "nielsen", 0.1, "cholesky", "gauss_newton", True),
        "losses": [getattr(losses, name)(2.0, block=2) for name in kinds],
        "constraints": [jaxlm.LinearEquality([[1, 1]], [3]), jaxlm.Inequality(abs)],
        "manifolds": [manifolds.Sphere(np.eye(3)[0]), manifolds.SPD(np.eye(2))],
        "status": jaxlm.Status.STALLED,
        "fit": fit,
        "batch": jaxlm.fit_batch(line, T, [Y, 2 * Y], [1, 1]),
        "solution": jaxlm.least_squares(
            misfit, [1, 1], constraints=jaxlm.LinearEquality([1, 0], 1)
        ),
        "search": jaxlm.multistart(misfit, [1, 1], key=0, starts=4),
        "bootstrap": fit.bootstrap(0, 50),
        "interval": fit.profile_intervals(),
        "estimate": fit.derive(lambda p: 2 * p["b"]),
        "progress": progress[0],
        "state": jaxlm.init(misfit, [1, 1]),
        "nielsen state": jaxlm.init(misfit, [1, 1], options=nielsen),
        "optax state": jaxlm.as_optax().init(np.ones(2, np.float32)),
        "graph": jaxlm.FactorGraph(steps, fixed=[0]),
        "symforce": symforce_solve(),
        "symforce values": symforce.Values({"p": symforce.Pose3(), "r": symforce.Rot2()}),
        "symforce geometry": [symforce.Pose2(), symforce.Pose3(), symforce.Rot2(), symforce.Rot3()],
        "symforce params": symforce.OptimizerParams(iterations=7),
        "contexthub": (firmware, contexthub.lm_solve(lambda x, _: x**2 - 4, firmware, [1.0])),
        "models": {name: ready_model(name) for name in models.__all__},
        "sum of models": spectrum,
        "ready fit": jaxlm.fit(spectrum, X, PEAK),
        "ready batch": jaxlm.fit_batch(spectrum, X, [PEAK, 2 * PEAK]),
        "tied fit": jaxlm.fit(line, T, Y, {"b": 1}, tied={"a": lambda p: p["b"] / 4}),
        "global fit": jaxlm.fit_global(line, T, [Y, Y + 1], {"a": 1, "b": 1}, shared="b"),
        "orthogonal fit": jaxlm.fit(line, T, Y, [1.0, 1.0], sigma=1, sigma_x=1),
    }


def ready_model(name):
    if name == "Model":
        # A pickle names the function's module, which must not be this file run as a script.
        return models.Model(importlib.import_module("tests.released.record").line, "own")
    return getattr(models, name)()


def write_map(path):
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder) / "map.g2o").write_text(MAP)
        jaxlm.io.write_g2o(path, *jaxlm.io.read_g2o(source))


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    entries = (f"{json.dumps(name)}: {json.dumps(held)}" for name, held in public_api().items())
    (folder / "api.json").write_text("{\n" + ",\n".join(entries) + "\n}\n")
    (folder / "objects.pickle").write_bytes(pickle.dumps(examples(), protocol=4))
    write_map(folder / "map.g2o")
