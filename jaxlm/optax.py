"""Levenberg-Marquardt as an Optax gradient transformation."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jaxlm.core.damping import Nielsen
from jaxlm.core.options import Options
from jaxlm.inputs.arrays import is_array_like, real_dtype
from jaxlm.inputs.functions import require_callable
from jaxlm.inputs.layout import Layout, is_nn_module
from jaxlm.inputs.problem import Settings
from jaxlm.inputs.residual import residual_problem
from jaxlm.losses import Loss
from jaxlm.numerics import Array
from jaxlm.operation import stepwise
from jaxlm.problems import policies
from jaxlm.problems.task import Task
from jaxlm.pytrees import PyTree, is_inexact
from jaxlm.solve import Jacobian

if TYPE_CHECKING:
    import optax


class OptaxState(NamedTuple):
    """`steps` counts the updates. `cost` is the cost after the last one, on that update's data."""

    steps: Array
    cost: Array
    memory: stepwise.Memory


def as_optax(
    *,
    jac: Jacobian = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    fixed: PyTree = None,
    loss: Loss | Callable[..., Array] | None = None,
    options: Options = Options(),
) -> "optax.GradientTransformationExtraArgs":
    """An optimizer that tries one step in each `update`, under Nielsen's damping rule.

    Call `update(None, state, params, residual_fn=residual, args=(...))`. Its first argument, the
    gradient, is not used. A step is judged on the data of its own call, and a rejected one gives
    zero updates. The keyword arguments are those of `least_squares`.

    `optax.partition` and `optax.masked` hide the parameters of other optimizers. Give `update` the
    whole tree as `all_params=` too, and the residual sees those as constants.

    >>> import optax
    >>> optimizer, params = as_optax(), jnp.zeros(2)
    >>> state = optimizer.init(params)
    >>> for _ in range(3):
    ...     updates, state = optimizer.update(None, state, params, residual_fn=lambda p: p - 3)
    ...     params = optax.apply_updates(params, updates)
    >>> print(jnp.allclose(params, 3))
    True
    """
    # Importing optax takes as long as importing JAX.
    import optax

    if options.damping == "trust_region":
        raise ValueError(
            "as_optax has no trust region, as its data may change. Use damping='nielsen'."
        )
    options = replace(options, damping="nielsen", history=False, max_iterations=1)
    settings = Settings.stepwise(bounds, fixed, loss, options)

    def init(params: PyTree) -> OptaxState:
        layout = Layout.of(_as_jax(params), "params")
        dtype = real_dtype(layout.arrays)
        memory = stepwise.Memory(
            jnp.zeros(layout.size, dtype),
            Nielsen(policies.initial_damping(options)).first_memory(jnp.zeros((), dtype)),
        )
        return OptaxState(jnp.zeros((), jnp.int32), jnp.full((), jnp.nan, dtype), memory)

    def update(
        updates: PyTree,
        state: OptaxState,
        params: PyTree = None,
        *,
        residual_fn: Callable[..., PyTree] | None = None,
        args: Sequence[object] = (),
        all_params: PyTree = None,
        **other_extra_args: object,
    ) -> tuple[PyTree, OptaxState]:
        if params is None or residual_fn is None:
            raise TypeError("Call update(None, state, params, residual_fn=residual, args=(...)).")
        params = _as_jax(params)

        def on_all_params(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
            return partial(_call_with_hidden_params, function, all_params)

        own_jac = on_all_params(jac) if callable(jac) else jac
        require_callable(residual_fn, "residual_fn")
        residual = on_all_params(residual_fn)
        with residual_problem(residual, params, args, own_jac, settings, by_steps=True) as problem:
            x, cost, memory = stepwise.advance(_prefer_cholesky(problem.task), state.memory)
        cost, memory = problem.precision.deliver((cost, memory))
        box = problem.task.box
        sides = [] if box is None else [problem.parameters(x.at(b)) for b in (box.lower, box.upper)]
        changes = jax.tree.map(_difference, problem.parameters(x), params, *sides)
        kept = stepwise.Memory(memory.scale, memory.damping)
        return changes, OptaxState(state.steps + 1, cost, kept)

    return optax.GradientTransformationExtraArgs(init, update)


def _call_with_hidden_params(
    function: Callable[..., PyTree], whole: PyTree, own: PyTree, *args: object
) -> PyTree:
    """Call `function`, with the parameters that Optax has masked in `own` taken from `whole`."""
    import optax

    def is_hidden(node: object) -> bool:
        return isinstance(node, optax.MaskedNode)

    if whole is not None:
        own = jax.tree.map(lambda a, b: b if is_hidden(a) else a, own, whole, is_leaf=is_hidden)
    try:
        return function(own, *args)
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        if not any(map(is_hidden, jax.tree.leaves(own, is_leaf=is_hidden))):
            raise
        raise TypeError(
            "residual_fn failed on parameters of which optax.partition or optax.masked hides a "
            "part. If it reads that part, give update the whole tree too: all_params=params."
        ) from error


def _prefer_cholesky(task: Task) -> Task:
    """Training needs many steps more than it needs the last digits."""
    if task.options.linear_solver is not None or policies.linear_solver(task) != "qr":
        return task
    return replace(task, options=replace(task.options, linear_solver="cholesky"))


def _as_jax(params: PyTree) -> PyTree:
    """Optax follows JAX's rules of precision, and keeps the structure of the parameters."""

    def convert(leaf: object) -> object:
        if not (is_array_like(leaf) or (type(leaf) is float and not has_model)):
            return leaf
        array = jnp.asarray(leaf)
        return jax.lax.convert_element_type(array, array.dtype) if is_inexact(array) else array

    has_model = any(map(is_nn_module, jax.tree.leaves(params, is_leaf=is_nn_module)))
    return jax.tree.map(convert, params)


def _difference(new: Array, old: object, *bounds: Array) -> Array | None:
    """The update of one leaf. `bounds` are its lower and upper bound, if it has any."""
    if not isinstance(old, jax.Array):
        return None
    if not is_inexact(old):
        return jnp.zeros_like(old)
    if not bounds:
        return (new - old).astype(old.dtype)
    if not jnp.iscomplexobj(old):
        return _difference_within(new, old, *bounds)
    parts = (_difference_within(*map(part, (new, old, *bounds))) for part in (jnp.real, jnp.imag))
    return jax.lax.complex(*parts)


def _difference_within(new: Array, old: Array, lower: Array, upper: Array) -> jax.Array:
    """An update that is still within the bounds once it has been rounded, and added to `old`."""

    def nudged(value: jax.Array, lands_at: Array) -> jax.Array:
        still = jax.lax.stop_gradient(value)
        inward = jnp.where(lands_at < lower, jnp.inf, jnp.where(lands_at > upper, -jnp.inf, still))
        return value + (jnp.nextafter(still, inward) - still)

    target = jnp.asarray(new, old.dtype)
    change = nudged(target, target) - old
    return jnp.where(lower == upper, target - old, nudged(change, old + change))
