"""Ready models, which combine by `+`, `-` and `*`, and guess their own start.

>>> x = np.linspace(0, 10, 101)
>>> spectrum = jaxlm.models.Gaussian("line") + jaxlm.models.Constant()
>>> y = spectrum(x, line_height=2, line_center=6, line_sigma=0.5, offset=1)
>>> print(jaxlm.fit(spectrum, x, y).params["line_center"].round(9))
6.0
"""

from jaxlm.models.curves import (
    Constant,
    DampedSine,
    Exponential,
    Hill,
    Linear,
    Logistic,
    Polynomial,
    PowerLaw,
    Sine,
    Step,
)
from jaxlm.models.model import Model
from jaxlm.models.peaks import (
    EllipticalGaussian2D,
    Gaussian,
    Gaussian2D,
    Lorentzian,
    Pearson7,
    PseudoVoigt,
    Voigt,
)
from jaxlm.models.skewed import DoniachSunjic, ExpModifiedGaussian, Fano, SplitGaussian
from jaxlm.models.spline import Spline

__all__ = [
    "Constant",
    "DampedSine",
    "DoniachSunjic",
    "EllipticalGaussian2D",
    "ExpModifiedGaussian",
    "Exponential",
    "Fano",
    "Gaussian",
    "Gaussian2D",
    "Hill",
    "Linear",
    "Logistic",
    "Lorentzian",
    "Model",
    "Pearson7",
    "Polynomial",
    "PowerLaw",
    "PseudoVoigt",
    "Sine",
    "Spline",
    "SplitGaussian",
    "Step",
    "Voigt",
]
