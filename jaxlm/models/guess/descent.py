"""Levenberg-Marquardt on some parts of a spectrum, while the others stay as they are.

It is variable projection on one data set, in NumPy. For each θ the coefficients are solved for, and
a peak that would take the wrong sign gets a height of zero. The slopes of the columns then join
them in a damped linear problem, whose solution moves θ within its limits.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from jaxlm.models.guess.projection import Data, Key, SeparableModel, Theta
from jaxlm.numerics import HostArray

# The step of a difference, relative to the scales of θ.
_DIFFERENCE_STEP = 1e-4
# The longest step, relative to the scales of θ, beyond which the slopes do not hold.
_LONGEST_STEP = 0.7
# This share of its diagonal entry keeps a coefficient finite if columns are dependent.
_RIDGE = 1e-9
# A candidate is dependent if the other columns leave less than this share of its square.
_LEAST_PIVOT = 1e-4
_FIRST_DAMPING = 1e-3  # as a share of the diagonal
_DAMPING_FACTOR = 8  # by which it falls after a success, and rises after a failure
# A descent ends with a step that gains less than this many variances of the residual.
_LEAST_GAIN = 0.03


class Piece(NamedTuple):
    """A placed part. Its curves are weighted, so that the cost is the square of their residual."""

    theta: HostArray  # in the order of the shape's axes
    scales: HostArray
    columns: HostArray
    slopes: HostArray  # of the columns, for each entry of θ, over its scale


class Spectrum(NamedTuple):
    """The parts that have been placed, by their labels, and their fit to the data."""

    pieces: dict[str, Piece]
    coefficients: dict[str, HostArray]
    residual: HostArray
    cost: float


class Descent:
    """`signs` are those that heights must have, and `limits` narrow those of the data."""

    def __init__(
        self,
        model: SeparableModel,
        data: Data,
        signs: Mapping[str, int],
        limits: Mapping[Key, tuple[float, float]],
    ) -> None:
        self.model, self.data, self.signs = model, data, signs
        self.roots = np.sqrt(data.weights[0], dtype=float)
        self.axes = {
            t.label: list(getattr(model.shapes.get(t.label), "_axes", ())) for t in model.terms
        }
        self.limits = {}
        for label, names in self.axes.items():
            ends = np.array([limits.get((label, k), (-np.inf, np.inf)) for k in names])
            clipped = model.clipped(
                data, {(label, k): e[None] for k, e in zip(names, ends, strict=True)}
            )
            self.limits[label] = np.reshape(list(clipped.values()), (-1, 2))

    def bare(self) -> Spectrum:
        """The fit of the parts that have no θ."""
        y = self.roots * self.data.y[0]
        pieces = {k: self.piece(k, np.zeros(0)) for k, names in self.axes.items() if not names}
        return self.solved(pieces, y)

    def piece(self, label: str, theta: HostArray) -> Piece:
        theta, scales = theta.clip(*self.limits[label].T), np.zeros(0)
        if len(theta):
            own = dict(zip(self.axes[label], theta, strict=True))
            found = self.model.shapes[label]._scales(own)
            scales = np.array([found[name] for name in own], float)
        # θ itself, and a step along each axis, take the place of the fits.
        steps = np.eye(len(theta) + 1, len(theta), -1) * (_DIFFERENCE_STEP * scales)
        curves = self._curves(label, (theta + steps).T)
        return Piece(theta, scales, curves[0], (curves[1:] - curves[0]) * (1 / _DIFFERENCE_STEP))

    def _curves(self, label: str, thetas: HostArray) -> HostArray:
        """The weighted columns of a part, for each column of `thetas`."""
        at = {(label, k): row[:, None] for k, row in zip(self.axes[label], thetas, strict=True)}
        curves: HostArray = np.stack(self.model.part_columns(label, self.data, at), 1) * self.roots
        return curves

    def theta_of(self, pieces: Mapping[str, Piece]) -> Theta:
        return {
            (label, name): np.full((1, 1), value)
            for label, piece in pieces.items()
            for name, value in zip(self.axes[label], piece.theta, strict=True)
        }

    def projections(
        self, spectrum: Spectrum, label: str, candidates: HostArray
    ) -> tuple[HostArray, HostArray]:
        """d′ᵀr and d′ᵀd′ for each candidate d, of which the parts that are placed leave d′."""
        curves = self._curves(label, candidates)[:, 0]
        floors = _LEAST_PIVOT * np.vecdot(curves, curves) + 1e-30
        if spectrum.pieces:
            columns = _columns_of(spectrum.pieces)
            curves = curves - _solve(columns @ columns.T, columns @ curves.T, 0).T @ columns
        return curves @ spectrum.residual, np.vecdot(curves, curves) + floors

    def losses(self, spectrum: Spectrum) -> dict[str, float]:
        """By how much the cost rises without the first column of each part, if no θ moves."""
        columns, pieces = _columns_of(spectrum.pieces), spectrum.pieces
        variances = _solve(columns @ columns.T, np.eye(len(columns)), 0).diagonal()
        firsts = np.cumsum([0, *(len(piece.columns) for piece in pieces.values())])
        return {
            k: spectrum.coefficients[k][0] ** 2 / variances[i]
            for k, i in zip(pieces, firsts, strict=False)
        }

    def solved(self, pieces: dict[str, Piece], y: HostArray) -> Spectrum:
        """The linear fit. Heights of the wrong sign are set to zero, the worst first."""
        if not pieces:
            return Spectrum({}, {}, y, float(y @ y))
        columns = _columns_of(pieces)
        counts = [len(piece.columns) for piece in pieces.values()]
        signs = np.repeat([self.signs.get(label, 0) for label in pieces], counts)
        gram, products = columns @ columns.T, columns @ y
        lengths = np.sqrt(gram.diagonal())
        found = _solve(gram, products, 0)
        while (wrong := found * signs * lengths).min() < 0:
            worst = wrong.argmin()
            gram[worst] = gram[:, worst] = products[worst] = 0
            found = _solve(gram, products, 0)
        residual, ends = y - found @ columns, np.cumsum(counts).tolist()
        own = (found[end - count : end] for end, count in zip(ends, counts, strict=True))
        return Spectrum(pieces, dict(zip(pieces, own, strict=True)), residual, residual @ residual)

    def descended(
        self,
        spectrum: Spectrum,
        changes: Mapping[str, HostArray | None],
        moving: Collection[str],
        steps: int,
        goal: float = np.inf,
    ) -> Spectrum:
        """Give some parts a new θ, or remove them, and descend in those and in the `moving` ones.

        It gives up once the cost is not going to reach the `goal`.
        """
        pieces, coefficients = dict(spectrum.pieces), dict(spectrum.coefficients)
        y, own = spectrum.residual, {}
        for label in [k for k in pieces if k in moving or k in changes]:
            own[label] = pieces.pop(label)
            y = y + coefficients.pop(label) @ own[label].columns
        own = {k: piece for k, piece in own.items() if k not in changes}
        own |= {k: self.piece(k, theta) for k, theta in changes.items() if theta is not None}
        best, damping = self.solved(own, y), _FIRST_DAMPING
        for left in reversed(range(steps if own else 0)):
            trial = self.solved(self._stepped(best, damping), y)
            gain = best.cost - trial.cost
            if gain > 0:
                best = trial
            if (
                abs(gain) <= _LEAST_GAIN * best.cost / len(y)
                or 0 < 2 * left * gain < best.cost - goal
            ):
                break
            damping = (
                damping / _DAMPING_FACTOR
                if gain > 0
                else max(damping * _DAMPING_FACTOR, _FIRST_DAMPING)
            )
        return best._replace(
            pieces=pieces | best.pieces, coefficients=coefficients | best.coefficients
        )

    def _stepped(self, spectrum: Spectrum, damping: float) -> dict[str, Piece]:
        pieces, coefficients, residual, cost = spectrum
        live = [k for k in pieces if coefficients[k].any()]
        moved = [k for k in live if self.axes[k]]
        if not moved:
            return pieces
        slopes = [coefficients[k] @ pieces[k].slopes for k in moved]
        rows = np.concatenate([*slopes, *(pieces[k].columns for k in live)])
        gram, products = rows @ rows.T, rows @ residual
        theta = np.concatenate([pieces[k].theta for k in moved])
        low, high = np.concatenate([self.limits[k] for k in moved]).T
        size = len(theta)
        held = np.flatnonzero(np.where(products[:size] < 0, theta <= low, theta >= high))
        gram[held] = gram[:, held] = products[held] = 0
        # A variance of the residual, beside the damping, holds the peaks that are lost in it.
        floors = np.zeros(len(rows))
        floors[:size] = damping * gram.diagonal()[:size] + cost / len(residual)
        step, start, stepped = _solve(gram, products, floors), 0, dict(pieces)
        for label in moved:
            own = step[start : (start := start + len(self.axes[label]))]
            own = own / max(np.abs(own).max() / _LONGEST_STEP, 1)
            stepped[label] = self.piece(label, pieces[label].theta + own * pieces[label].scales)
        return stepped


def _columns_of(pieces: Mapping[str, Piece]) -> HostArray:
    return np.concatenate([piece.columns for piece in pieces.values()])


def _solve(gram: HostArray, products: HostArray, floors: HostArray | float) -> HostArray:
    return np.linalg.solve(gram + np.diag(_RIDGE * gram.diagonal() + floors + 1e-30), products)
