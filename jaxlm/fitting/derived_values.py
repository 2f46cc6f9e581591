"""What ready shapes derive from their parameters, such as a peak's area, as ties and priors use it.

A derived value d is tied through its scale: a parameter s to which it is proportional, as an area
is to the height. Then s = wanted / d(s = 1). Which parameters a value depends on, and which of
them is its scale, is found by trying numbers, so that a new shape need not declare either.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from jaxlm.models.model import parts_of
from jaxlm.models.parts import Params, Part, Shape
from jaxlm.numerics import Array, ignore_fp_errors, namespace
from jaxlm.tracing.proxy import Proxy, unwrapped

# A value at which no shape is special, and at which all derived values are finite.
_TRIAL = 0.8
# The factor by which a parameter is changed. It leaves a fraction below one.
_STRETCH = 1.2
# Values that differ by less than this share are the same but for rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class DerivedValue:
    shape: Shape
    own_name: str  # without the prefix

    def __call__(self, params: Params) -> Array:
        return self._at({name: params[name] for name in self._responses})

    def scale(self) -> str:
        """The parameter to which it is proportional: a linear one, if it depends on one."""
        scales = [k for k, ratio in self._responses.items() if abs(ratio - _STRETCH) < _ROUNDING]
        if not scales:
            raise ValueError(
                f"tied names {self.shape._prefixed(self.own_name)!r}, which no single parameter "
                f"sets. Tie one of {list(self._responses)}."
            )
        linear = set(map(self.shape._prefixed, self.shape._linear))
        return min(scales, key=lambda name: name not in linear)

    def scale_for(self, wanted: Callable[[Params], Array], params: Params) -> Array:
        """The value of the scale at which this is `wanted(params)`."""
        scale = self.scale()
        return wanted(params) / self._at({k: params[k] for k in self._responses if k != scale})

    @cached_property
    @ignore_fp_errors
    def _responses(self) -> dict[str, float]:
        """For each parameter that it depends on, the factor by which a stretch changes it."""
        trial: dict[str, Array] = dict.fromkeys(self.shape.names, np.asarray(_TRIAL))
        before = self._at(trial)
        ratios = {k: float(self._at(trial | {k: v * _STRETCH}) / before) for k, v in trial.items()}
        return {k: ratio for k, ratio in ratios.items() if not abs(ratio - 1) < _ROUNDING}

    def _at(self, params: Params) -> Array:
        """The parameters that are left out are one."""
        given = unwrapped(dict(params))
        xp = namespace(given)
        dtype = xp.result_type(*given.values(), 1.0)
        every = {name: xp.asarray(given.get(name, 1), dtype) for name in self.shape.names}
        value = self.shape._derived(self.shape._unprefixed(every))[self.own_name]
        # A tie that is written with NumPy needs a proxy back.
        is_proxied = any(isinstance(given, Proxy) for given in params.values())
        return cast(Array, Proxy(value)) if is_proxied else value


def derived_by(parts: Iterable[Part]) -> dict[str, DerivedValue]:
    shapes = (part for part in parts if isinstance(part, Shape))
    return {s._prefixed(name): DerivedValue(s, name) for s in shapes for name in s._derived_names}


def distinct_parts(models: Sequence[object]) -> Mapping[str, Part]:
    """The parts of all the models by their labels, without those whose derived names clash."""
    if len(models) == 1:
        return parts_of(models[0])
    parts: dict[str, Part] = {}
    for label, part in (pair for model in models for pair in parts_of(model).items()):
        if part not in parts.values():
            while label in parts:
                label += "_"
            parts[label] = part
    uses = Counter(name for part in parts.values() for name in derived_by([part]))
    return {k: part for k, part in parts.items() if all(uses[n] == 1 for n in derived_by([part]))}
