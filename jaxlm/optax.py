"""Levenberg-Marquardt as an Optax gradient transformation."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxlm.core.damping import Nielsen
from jaxlm.core.options import Options
from jaxlm.drivers import choose, stepwise
from jaxlm.losses import Loss
from jaxlm.numerics import Array
from jaxlm.problem.inputs import is_array_like, real_dtype
from jaxlm.problem.layout import Layout, is_model
from jaxlm.problem.problem import Settings
from jaxlm.problem.residual import residual_problem
from jaxlm.problem.task import Task
from jaxlm.pytrees import PyTree, is_inexact
from jaxlm.solve import Jacobian

if TYPE_CHECKING:
    import optax


class OptaxState(NamedTuple):
    """`steps` counts the updates, and `cost` is that of the last data after its update."""

    steps: Array
    cost: Array
    memory: Any


def as_optax(
    *,
    jac: Jacobian = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    fixed: PyTree = None,
    loss: Loss | Callable[..., Any] | None = None,
    options: Options = Options(),
) -> "optax.GradientTransformationExtraArgs":
    """An optimizer that tries one step in each `update`, under Nielsen's damping rule.

    Call `update(None, state, params, residual_fn=residual, args=(...))`. Its first argument, the
    gradient, is not used. A step is judged on the data of its own call, and a rejected one gives
    zero updates. The keyword arguments are those of `least_squares`.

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
            Nielsen(choose.initial_damping(options)).first_memory(jnp.zeros((), dtype)),
        )
        return OptaxState(jnp.zeros((), jnp.int32), jnp.full((), jnp.nan, dtype), memory)

    def update(
        updates: PyTree,
        state: OptaxState,
        params: PyTree = None,
        *,
        residual_fn: Callable[..., PyTree] | None = None,
        args: Sequence[Any] = (),
        **other_extra_args: Any,
    ) -> tuple[PyTree, OptaxState]:
        if params is None or residual_fn is None:
            raise TypeError("Call update(None, state, params, residual_fn=residual, args=(...)).")
        params = _as_jax(params)
        with residual_problem(residual_fn, params, args, jac, settings) as problem:
            x, cost, memory = stepwise.advance(_with_cheap_steps(problem.task), state.memory)
        cost, memory = problem.precision.deliver((cost, memory))
        changes = jax.tree.map(_difference, problem.parameters(x), params)
        return changes, OptaxState(
            state.steps + 1, cost, stepwise.Memory(memory.scale, memory.damping)
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _with_cheap_steps(task: Task) -> Task:
    """Training needs many steps more than it needs the last digits."""
    if task.options.linear_solver is not None or choose.linear_solver(task) != "qr":
        return task
    return replace(task, options=replace(task.options, linear_solver="cholesky"))


def _as_jax(params: PyTree) -> PyTree:
    """Optax follows JAX's rules of precision, and keeps the structure of the parameters."""

    def convert(leaf: Any) -> Any:
        if not (is_array_like(leaf) or (type(leaf) is float and not has_model)):
            return leaf
        array = jnp.asarray(leaf)
        return jax.lax.convert_element_type(array, array.dtype) if is_inexact(array) else array

    has_model = any(map(is_model, jax.tree.leaves(params, is_leaf=is_model)))
    return jax.tree.map(convert, params)


def _difference(new: Any, old: Any) -> Any:
    if not isinstance(old, jax.Array):
        return None
    return (new - old).astype(old.dtype) if is_inexact(old) else jnp.zeros_like(old)
