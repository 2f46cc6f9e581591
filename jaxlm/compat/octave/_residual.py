"""The residuals of a call to a front end: a function's values, less any observations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlm.compat.octave._functions import Differentiable, Source
from jaxlm.compat.octave._parameters import Parameters
from jaxlm.compat.octave._settings import Settings, fits, numbers_of
from jaxlm.inputs.arrays import is_number_list


class Curve(NamedTuple):
    x: Any
    y: np.ndarray

    @classmethod
    def of(cls, x: Any, y: Any) -> "Curve":
        return cls(np.array(x) if is_number_list(x) else x, np.atleast_1d(numbers_of(y, "y")))


class Residual:
    def __init__(
        self,
        f: Callable[..., Any],
        curve: Curve | None,
        parameters: Parameters,
        settings: Settings,
        bounds: tuple[np.ndarray, np.ndarray],
    ) -> None:
        dfdp = settings.get("dfdp")
        source = Source("f", f, dfdp if callable(dfdp) else None, (curve.x,) if curve else ())
        self.model = Differentiable(source, parameters, settings, bounds)
        self.shape = self.model.shape
        if not self.model.first.size:
            raise ValueError("f returned an empty array. Return at least one value.")
        if curve and not fits(curve.y.shape, self.shape):
            raise ValueError(
                f"f returned shape {self.shape}, but y has shape {curve.y.shape}. Make them equal."
            )
        self.observations = curve.y.reshape(self.shape) if curve else np.zeros(self.shape)
        self.first = self.model.first - self.observations

    def __call__(self, p: np.ndarray) -> np.ndarray:
        return self.model(p) - self.observations
