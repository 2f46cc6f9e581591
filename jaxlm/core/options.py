"""Settings of a solve."""

import numbers
from collections.abc import Callable
from typing import Any, Literal, get_args

import numpy as np
from jax.typing import ArrayLike

from jaxlm.pytrees import pytree, static

LinearSolver = Literal["qr", "cholesky", "residual_space", "cg", "schur"]

_CHOICES = {
    "damping": (None, "trust_region", "nielsen"),
    "linear_solver": (None, *get_args(LinearSolver)),
    "derivative": ("implicit", "gauss_newton", "unrolled"),
}


@pytree
class Options:
    """Settings of a solve. `None` lets the solver choose.

    Attributes:
        max_iterations: The most steps to try, rejected ones included.
        tolerance: The largest share of the residual that a further step may still be able to
            remove at an optimum. It has no units.
        damping: Moré's `"trust_region"`, which needs the `"qr"` solver, or `"nielsen"`.
        initial_damping: The first λ of Nielsen's rule, relative to the diagonal of JᵀJ.
        linear_solver: `"qr"`, `"cholesky"`, `"residual_space"` or matrix-free `"cg"`. For factor
            graphs only, `"schur"` eliminates the landmarks first.
        derivative: How the solve is differentiated: `"implicit"` is exact, `"gauss_newton"`
            leaves out the residual's curvature, and `"unrolled"` follows `max_iterations` steps.
        history: Whether to record each step in the result's `history`.
        verbose: Whether to print a line for each step.
        callback: Called with a `Progress` at the start and after each step. To stop the solve, it
            returns True or raises `StopIteration`. Like `verbose`, it needs a single solve
            without constraints, outside `jit` and the other transformations.
        fallback: Under a transformation, False leaves out the code for rare trouble, and so
            compiles sooner: saddles, derivatives that need repair, and ill-conditioning. A solve
            that meets such trouble ends as `NEEDS_FALLBACK`.
        differentiate_unconverged: Whether a solve that ran out of steps or stalled gets the
            implicit derivative at its last point, and not zero.

    >>> Options(max_iterations=50, history=True).max_iterations
    50
    """

    max_iterations: int = static(default=2000)
    tolerance: float | None = static(default=None)
    damping: Literal["trust_region", "nielsen"] | None = static(default=None)
    initial_damping: ArrayLike | None = None
    linear_solver: LinearSolver | None = static(default=None)
    derivative: Literal["implicit", "gauss_newton", "unrolled"] = static(default="implicit")
    history: bool = static(default=False)
    verbose: bool = static(default=False)
    callback: Callable[[Any], object] | None = static(default=None)
    fallback: bool = static(default=True)
    differentiate_unconverged: bool = static(default=False)

    def __post_init__(self) -> None:
        if not isinstance(self.max_iterations, numbers.Integral) or not (
            0 <= self.max_iterations < 2**31
        ):
            _refuse("max_iterations", self.max_iterations, "a Python integer from 0 to 2**31 - 1")
        if self.tolerance is not None and not (
            isinstance(self.tolerance, numbers.Real) and 0 <= self.tolerance < 1
        ):
            _refuse("tolerance", self.tolerance, "a Python number in [0, 1), such as 1e-8")
        if not (self.callback is None or callable(self.callback)):
            _refuse("callback", self.callback, "a function of one argument, the progress")
        for name in ("fallback", "differentiate_unconverged"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                _refuse(name, getattr(self, name), "True or False")
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                _refuse(name, getattr(self, name), f"one of {choices}")
        if self.damping == "trust_region" and (
            self.initial_damping is not None
            or self.derivative == "unrolled"
            or self.linear_solver not in (None, "qr")
        ):
            raise ValueError(
                "damping='trust_region' works only with linear_solver='qr', without "
                "initial_damping or derivative='unrolled'. Use damping='nielsen'."
            )
        if self.derivative == "unrolled" and self.linear_solver == "qr":
            _refuse("linear_solver", "qr", "'cholesky' with derivative='unrolled'")


def _refuse(name: str, value: object, wanted: str) -> None:
    raise ValueError(f"Options.{name} is {value!r}. Use {wanted}.")


def is_watched(options: Options) -> bool:
    return bool(options.verbose) or options.callback is not None


def refuse_watching(options: Options, where: str, remedy: str) -> None:
    """Raise if the options ask to watch a solve that cannot be watched."""
    if is_watched(options):
        name = "verbose" if options.verbose else "callback"
        raise ValueError(f"Options.{name} does not work {where}. {remedy}.")


def history_length(options: Options) -> int | None:
    """The steps to record. A watcher needs only the latest, which a history of length 0 holds."""
    return options.max_iterations if options.history else 0 if is_watched(options) else None
