"""One fit to data sets that each have their own model, length and noise.

Each set is read as `fit` would read it, as a function of the parameters of all. Their rows are then
stacked, so the solver sees one ordinary fit.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, replace
from functools import partial
from inspect import Parameter, Signature
from typing import Any, Literal

import jax

from jaxlm.core.options import Options
from jaxlm.fitting.joint_result import joint_result
from jaxlm.fitting.orthogonal import with_errors_in_x
from jaxlm.fitting.priors import Priors, read_priors
from jaxlm.fitting.problem import Start, completed, read_start
from jaxlm.fitting.result import FitResult
from jaxlm.fitting.ties import Tied, require_starts, takes_any_name
from jaxlm.inputs.arrays import Precision
from jaxlm.inputs.bounds import Bounds
from jaxlm.inputs.constraints import Constraint
from jaxlm.inputs.data import FitData, Noise
from jaxlm.inputs.fit import FitProblem, plain_fit, read_data, read_model_on, warn_of_units
from jaxlm.inputs.functions import UntraceableError, require_callable
from jaxlm.inputs.labels import labels_of
from jaxlm.inputs.model import ModelFn, TracedModel, positional_names, signature_of
from jaxlm.inputs.problem import Settings
from jaxlm.losses import Loss
from jaxlm.models.model import is_ready_made, numeric_defaults, parameters_after_x
from jaxlm.numerics import Array
from jaxlm.problems.batched import Part
from jaxlm.pytrees import PyTree, T, pytree, static


@pytree
class DataSet:
    """One data set of `fit_joint`, with its model. The arguments are those of `fit`."""

    model: Callable[..., object] = static()
    x: PyTree
    y: Any
    _: KW_ONLY
    sigma: Any = None
    sigma_x: PyTree = None
    noise: Literal["gaussian", "poisson"] = static(default="gaussian")
    loss: Loss | Callable[..., object] | None = None


def fit_joint(
    sets: Sequence[DataSet],
    p0: Any = None,
    *,
    absolute_sigma: bool = False,
    bounds: Bounds | None = None,
    fixed: PyTree = None,
    tied: Tied | None = None,
    priors: Priors | None = None,
    constraints: Constraint | Sequence[Constraint] = (),
    loss: Loss | Callable[..., object] | None = None,
    options: Options = Options(),
) -> FitResult:
    """Fit several data sets at once. Parameters of one name are one parameter.

    Args:
        sets: Each with its own model, points and noise.
        p0: A dict, or a sequence in the order in which the names first appear in the models.
        absolute_sigma: Take each `sigma` at its word, as is done if any set holds counts.
            Otherwise the errors are scaled by one factor, to the residuals of all the sets.
        loss: For the sets that have none of their own.

    The other arguments and the result are those of `fit`. `res[i]` is the result for `sets[i]`.

    >>> t = np.arange(4.0)
    >>> decay = DataSet(lambda t, a, rate: a * np.exp(-rate * t), t, 3 * np.exp(-t / 2))
    >>> rise = DataSet(lambda t, b, rate: b - np.exp(-rate * t), t[1:], 2 - np.exp(-t[1:] / 2))
    >>> res = fit_joint([decay, rise], [1, 1, 1])
    >>> print(res.names, res.params.round(6), res[1].predict(100).value.round(6))
    ('a', 'rate', 'b') [3.  0.5 2. ] 2.0
    """
    settings = Settings(bounds, fixed, constraints, loss, options)
    sets = _checked_sets(sets)
    with _joint_problem(sets, p0, absolute_sigma, settings, tied, priors) as problem:
        return joint_result([one.x for one in sets], *problem.solve())


def _checked_sets(sets: object) -> list[DataSet]:
    if isinstance(sets, Mapping | str) or not isinstance(sets, Iterable):
        raise TypeError(f"sets is a {type(sets).__name__}. Give a list of jaxlm.DataSet.")
    if not (listed := list(sets)):
        raise ValueError("sets is empty. Give at least one jaxlm.DataSet.")
    for i, one in enumerate(listed):
        if not isinstance(one, DataSet):
            raise TypeError(f"sets[{i}] is a {type(one).__name__}. Use jaxlm.DataSet(model, x, y).")
        require_callable(one.model, f"sets[{i}].model")
    return listed


@contextmanager
def _joint_problem(
    sets: list[DataSet],
    p0: Any,
    absolute_sigma: bool,
    settings: Settings,
    tied: Tied | None,
    priors: Priors | None,
) -> Iterator[FitProblem]:
    """As `fit_problem`. The first set's task holds the bounds and the constraints of all."""
    models, p0 = [one.model for one in sets], dict(p0.items()) if labels_of(p0) else p0
    is_absolute = absolute_sigma or any(one.noise == "poisson" for one in sets)

    def read(one: DataSet) -> tuple[FitData, PyTree, Settings]:
        noise = Noise(one.sigma, is_absolute, one.noise, one.sigma_x)
        return read_data(one.x, one.y, p0, noise, settings, in_batch=False, x_per_fit=False)

    inputs = _for_each_set(read, sets)
    data, (_, p0, settings) = [data for data, _, _ in inputs], inputs[0]
    believed = read_priors(priors, p0)
    signature = _joint_signature(models, by_position=not isinstance(p0, Mapping | None))
    taking_all = [_taking_all(model, signature) for model in models]
    start, settings = read_start(taking_all[0], models, p0, settings, tied, in_batch=False)
    if isinstance(start.p0, Mapping):
        for i, model in enumerate(models):
            require_starts(model, start.p0, f"sets[{i}].model")
    elif start.p0.shape != (len(names := positional_names(signature)),):
        raise ValueError(
            f"p0 has shape {start.p0.shape}. Give a dict, or a value for each of {names}."
        )
    calls = list(map(start.around, taking_all))
    traces, precision = _read_models(data, models, calls, start)

    def plain(i: int) -> FitProblem:
        own = replace(settings, loss=settings.loss if sets[i].loss is None else sets[i].loss)
        own = replace(own, bounds=None, fixed=None, constraints=()) if i else own
        warn_of_units(data[i], models[i], traces[i], own)
        problem = plain_fit(
            data[i], traces[i], start.p0, own, precision, model=models[i], call=calls[i]
        )
        return with_errors_in_x(problem, traces[i], data[i].noise.sigma_x)

    with precision.scope():
        problems = _for_each_set(plain, range(len(sets)))
        yield completed(
            problems, [found.shape for found in traces], start, settings, believed, is_joint=True
        )


def _for_each_set(function: Callable[[Part], T], each: Iterable[Part]) -> list[T]:
    """An error says which set it came of."""
    results = []
    for i, one in enumerate(each):
        try:
            results.append(function(one))
        except Exception as error:
            if type(error) in (TypeError, ValueError, UntraceableError):
                error.args = (f"While reading sets[{i}]: {error}",)
            else:
                error.add_note(f"While reading sets[{i}].")
            raise
    return results


def _read_models(
    data: list[FitData], models: list[ModelFn], calls: list[ModelFn], start: Start
) -> tuple[list[TracedModel], Precision]:
    """The trace of each model, all in the widest precision that any set has or needs."""

    def read(precision: Precision, i: int) -> tuple[TracedModel, Precision]:
        own, is_guessed = replace(data[i], precision=precision), bool(start.guessed)
        return read_model_on(own, calls[i], start.p0, is_guessed, is_ready_made(models[i]))

    # If any input is JAX's, JAX's rules hold for all.
    given = [one.precision for one in data]
    like_jax = next((precision for precision in given if not precision.to_numpy), None)
    precision = max(given, key=lambda precision: precision.dtype.itemsize)
    if like_jax is not None:
        precision = replace(like_jax, dtype=jax.dtypes.canonicalize_dtype(precision.dtype))
    while True:
        found = _for_each_set(partial(read, precision), range(len(data)))
        wider = next((needed for _, needed in found if needed.dtype != precision.dtype), None)
        if wider is None:
            return [traced for traced, _ in found], precision
        precision = wider


def _joint_signature(models: list[ModelFn], by_position: bool) -> Signature:
    """Each name once, where it first appears. It has a default only if all its models give one."""
    defaults: dict[str, object] = {}
    for i, model in enumerate(models):
        parameters = parameters_after_x(model)
        is_unnamed = any(p.kind in (p.POSITIONAL_ONLY, p.VAR_POSITIONAL) for p in parameters)
        if is_unnamed or signature_of(model) is None:
            raise ValueError(
                f"The signature of sets[{i}].model does not name its parameters, and sets share "
                "them by name. Write it as f(x, a, b)."
            )
        numeric = numeric_defaults(model, parameters)
        for p in parameters:
            if p.kind is not p.VAR_KEYWORD and (p.default is p.empty or p.name in numeric):
                is_required = defaults.get(p.name) is p.empty
                defaults[p.name] = p.empty if is_required else p.default
    x = Parameter("_x", Parameter.POSITIONAL_ONLY)
    if by_position:
        return Signature([x, *(Parameter(k, Parameter.POSITIONAL_OR_KEYWORD) for k in defaults)])
    named = [Parameter(k, Parameter.KEYWORD_ONLY, default=value) for k, value in defaults.items()]
    rest = [Parameter("_others", Parameter.VAR_KEYWORD)] if any(map(takes_any_name, models)) else []
    return Signature([x, *named, *rest])


def _taking_all(model: ModelFn, signature: Signature) -> ModelFn:
    """The model as a function with the joint `signature`, of which it gets its own parameters."""
    names, takes_any = positional_names(signature), takes_any_name(model)
    parameters = parameters_after_x(model)
    own = {p.name for p in parameters if p.default is p.empty} | set(
        numeric_defaults(model, parameters)
    )

    def call(x: PyTree, /, *args: Array, **named: Array) -> object:
        params = named or dict(zip(names, args, strict=True))
        return model(x, **{k: value for k, value in params.items() if takes_any or k in own})

    vars(call)["__signature__"] = signature
    return call
