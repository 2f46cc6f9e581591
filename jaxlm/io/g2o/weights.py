"""The matrices of a file as information, by rows and with the translation first."""

import math
import os
from typing import Literal, NamedTuple, cast, get_args

import numpy as np

from jaxlm.extras import warn
from jaxlm.graph.groups import not_semidefinite
from jaxlm.io.g2o.records import Layout, Noise, Order, Table
from jaxlm.io.text import error_at
from jaxlm.numerics import quietly

Indefinite = Literal["raise", "clip"]
RotationWeight = Literal["gtsam", "g2o"]

# TORO writes xx, xy, yy, tt, xt, yt. These are their places in the triangle by rows.
_FROM_TORO = [0, 1, 4, 2, 5, 3]
# The orders that are in use for a matrix of so many rows.
_ORDERS: dict[int, tuple[Order, ...]] = {3: ("rows", "toro"), 6: ("rows", "rotation_first")}
_MEANINGS = ("information", "sqrt_information", "covariance")
# That of an angle about which nothing is known.
_LARGEST_VARIANCE = math.pi**2 / 3


class Conventions(NamedTuple):
    """The options of `read_g2o`."""

    order: Order | None
    noise: Noise | None
    indefinite: Indefinite
    rotation_weight: RotationWeight

    def check(self) -> None:
        for name, kind in (("order", Order), ("noise", Noise)):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), kind)
        check_choice("indefinite", self.indefinite, Indefinite)
        check_choice("rotation_weight", self.rotation_weight, RotationWeight)


def check_choice(name: str, given: object, choices: object) -> None:
    if not isinstance(given, str) or given not in get_args(choices):
        raise ValueError(f"{name} is {given!r}. Use one of {get_args(choices)}.")


def rotation_scale(layout: Layout, rotation_weight: RotationWeight) -> np.ndarray:
    """What a record's matrix is multiplied by. g2o weighs a quaternion's half of each angle."""
    scale = np.ones(layout.rows)
    if rotation_weight == "g2o" and layout.fields == 7:
        scale[3:] = 0.5
    return np.outer(scale, scale)


@quietly
def information_of(tables: list[Table], conventions: Conventions) -> list[np.ndarray]:
    found = [_information(table, conventions) for table in tables]
    for table, matrices in zip(tables, found, strict=True):
        table.refuse_first(~np.isfinite(matrices).all((1, 2)), "the information overflows.")
    wrong = list(map(not_semidefinite, found))
    if count := sum(map(np.count_nonzero, wrong)):
        if conventions.indefinite == "raise":
            line = min(t.lines[np.argmax(w)] for t, w in zip(tables, wrong, strict=True) if w.any())
            raise error_at(
                tables[0].path,
                line,
                f"the information matrix is indefinite, as are {count:,} of the file's "
                f"{sum(map(len, found)):,} in all, so the cost has no minimum. Pass "
                "indefinite='clip' to set their negative eigenvalues to zero.",
            )
        for matrices, chosen in zip(found, wrong, strict=True):
            values, vectors = np.linalg.eigh(matrices[chosen])
            roots = vectors * np.sqrt(values.clip(0))[:, None]
            matrices[chosen] = roots @ roots.mT
    scales = (rotation_scale(table.layout, conventions.rotation_weight) for table in tables)
    return list(map(np.multiply, found, scales))


def _information(table: Table, conventions: Conventions) -> np.ndarray:
    layout, numbers = table.layout, table.triangles()
    if not numbers.size:
        return np.tile(np.eye(layout.rows), (len(numbers), 1, 1))
    if layout.noise == "deviations":
        table.refuse_first((numbers <= 0).any(1), "a deviation must be positive.")
        return cast(np.ndarray, np.eye(layout.rows) / numbers[:, None] ** 2)
    if layout.order is None:
        return _matrices(numbers, layout.rows, "rows", "information")
    noise = conventions.noise or layout.noise
    matrices = _matrices(numbers, layout.rows, _order(table, conventions.order, noise), noise)
    if noise == "covariance":
        table.refuse_first(
            ~_is_definite(matrices),
            f"{table.tag} is read as a covariance, but this one is not positive definite. If the "
            "file means another matrix, pass noise='information' or noise='sqrt_information'.",
        )
        inverses = np.linalg.inv(matrices)
        matrices = (inverses + inverses.mT) / 2
    if conventions.noise is None and layout.rows > layout.dim:
        _warn_of_meaning(table, matrices)
    return matrices


def _order(table: Table, given: Order | None, noise: Noise) -> Order:
    rows, usual = table.layout.rows, table.layout.order
    assert usual is not None
    if rows not in _ORDERS:
        return usual
    if given is not None:
        if given not in _ORDERS[rows]:
            raise ValueError(f"order is {given!r}. For {table.tag} use one of {_ORDERS[rows]}.")
        return given
    (other,) = set(_ORDERS[rows]) - {usual}
    ours, theirs = (_matrices(table.triangles(), rows, order, noise) for order in (usual, other))
    remedy = f"Pass order={other!r}, or order={usual!r} to insist."
    if usual == "rotation_first":
        if not np.array_equal(ours, theirs):
            warn(
                f"{os.fspath(table.path)}: the matrix of {table.tag} is read with the rotation "
                f"first, as GTSAM reads it, though the pose has the translation first. {remedy}"
            )
    elif not not_semidefinite(theirs).any():
        fits = ~not_semidefinite(ours) & (_is_definite(ours) | ~_is_definite(theirs))
        table.refuse_first(
            ~fits,
            f"the matrix of {table.tag} is not positive definite in the usual order, {usual!r}, "
            f"but all are in another. {remedy}",
        )
    return usual


def _matrices(triangles: np.ndarray, rows: int, order: Order, noise: Noise) -> np.ndarray:
    i, j = np.triu_indices(rows)
    matrices = np.zeros((len(triangles), rows, rows))
    matrices[:, i, j] = triangles[:, _FROM_TORO] if order == "toro" else triangles
    if noise == "sqrt_information":
        matrices = matrices.mT @ matrices
    matrices[:, j, i] = matrices[:, i, j]
    return np.roll(matrices, (3, 3), (1, 2)) if order == "rotation_first" else matrices


def _is_definite(matrices: np.ndarray) -> np.ndarray:
    scale = np.sqrt(matrices.diagonal(axis1=1, axis2=2))
    unit = np.nan_to_num(matrices / scale[:, :, None] / scale[:, None], posinf=0, neginf=0)
    return cast(np.ndarray, np.linalg.eigvalsh(unit)[:, 0] > len(unit[0]) * np.finfo(float).eps)


def _warn_of_meaning(table: Table, information: np.ndarray) -> None:
    """An angle that is known worse than by no measurement suggests the inverse matrix."""
    usual = np.median(information[:, -1, -1])
    if 0 < usual * _LARGEST_VARIANCE < 1:
        noise = table.layout.noise
        others = " or ".join(f"noise={a!r}" for a in _MEANINGS if a != noise)
        warn(
            f"{os.fspath(table.path)}: read as {noise}, the matrices of {table.tag} give an angle "
            f"a deviation of {usual**-0.5:.3g} radians. Pass {others} if the file means that, "
            f"or noise={noise!r} to insist."
        )
