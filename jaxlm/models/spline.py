"""A smooth background: the cubic spline through given values at its knots."""

from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from jaxlm.models.model import ReadyModel
from jaxlm.models.parts import Frame, Params, constant_vector
from jaxlm.numerics import Array, HostArray, along_last_axis, namespace


class Spline(ReadyModel):
    """The cubic spline with the values `s0`, `s1`, ... at its `knots`, which are places in x.

    The first two pieces are one cubic, as are the last two, and they go on beyond the knots.

    >>> print(Spline(knots=[0, 1, 2, 4])(np.array([3.0]), 0, 1, 8, 64).round(9))
    [27.]
    """

    _kind = "polynomial"

    def __init__(self, prefix: str = "", *, knots: ArrayLike) -> None:
        remedy = "Give two or more places in x, as in knots=np.linspace(x.min(), x.max(), 6)."
        self._knots = constant_vector(knots, "knots", remedy)
        steps = np.diff(self._knots)
        if not steps.size or not ((steps > 0).all() or (steps < 0).all()):
            raise ValueError(f"knots must all rise, or all fall. {remedy}")
        self._parameters = self._linear = tuple(f"s{i}" for i in range(len(self._knots)))
        super().__init__(prefix)

    @cached_property
    def _pieces(self) -> HostArray:
        """The coefficients, by falling power, piece and knot, for a piece that runs from 0 to 1."""
        from scipy.interpolate import CubicSpline

        places = (self._knots - self._knots[0]) / (self._knots[-1] - self._knots[0])
        scales = np.diff(places)[None] ** np.arange(3, -1, -1)[:, None]
        return np.asarray(CubicSpline(places, np.eye(len(places))).c * scales[..., None])

    def _basis(self, x: Array) -> list[Array]:
        """For each knot, the spline that is 1 there and 0 at the others."""
        xp, knots = namespace(x), self._knots
        starts, inverse_steps, pieces = (
            xp.asarray(a.astype(x.dtype)) for a in (knots[:-1], 1 / np.diff(knots), self._pieces)
        )
        distances = x[..., None] - along_last_axis(knots[1:-1].astype(x.dtype), x[..., None])
        piece = (distances >= 0 if knots[1] > knots[0] else distances <= 0).sum(-1)
        within = ((x - starts[piece]) * inverse_steps[piece])[..., None]
        a, b, c, d = pieces[:, piece]
        return list(xp.moveaxis(((a * within + b) * within + c) * within + d, -1, 0))

    def _curve(self, x: Array, *values: Array) -> Array:
        first, *rest = (s * basis for s, basis in zip(values, self._basis(x), strict=True))
        return sum(rest, first)

    def _columns_in(self, frame: Frame, theta: Params) -> list[Array]:
        """The search takes the first column of a background to be constant."""
        t = frame.t[0]
        return [
            1 + 0 * t,
            *(a.astype(t.dtype) for a in self._basis(frame.origin[0] + frame.span * t)[1:]),
        ]

    def _other_parameters(
        self, frame: Frame, theta: Params, coefficients: list[Array], given: Params
    ) -> dict[str, Array]:
        first, *rest = coefficients
        return dict(zip(self._linear, [first, *(first + c for c in rest)], strict=True))

    def _arguments(self) -> tuple[object, ...]:
        return self._prefix, tuple(self._knots.tolist())

    def __reduce__(self) -> tuple[object, ...]:
        return partial(type(self), knots=self._knots), (self._prefix,)

    def __repr__(self) -> str:
        return f"Spline({self._prefix!r}, knots=<{len(self._knots)} places>)"
