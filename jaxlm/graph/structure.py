"""Choosing a linear solver for a graph. Each structure is analysed once for each driver."""

from functools import lru_cache
from typing import cast

import jax
import numpy as np

from jaxlm.graph.factors import Wiring
from jaxlm.graph.variables import Variables
from jaxlm.linear.sparse import schur
from jaxlm.linear.sparse.direct import Direct
from jaxlm.linear.sparse.incidence import Incidence, Kind
from jaxlm.linear.sparse.iterative import Iterative
from jaxlm.linear.sparse.model import Solver, Structure
from jaxlm.linear.sparse.schedules import COMPILED, HOST, Machine

# A factor of more entries is left to conjugate gradients. In float64 it and the matrix take 2.4 GB.
_LARGEST_FACTOR = 150_000_000
# Beyond this, the positions of its blocks would not fit in 32 bits.
_LARGEST_POSSIBLE = 2**31 - 1
# Points outnumber all else by at least this, and are seen by at most so many nodes on average.
_POINTS_A_CAMERA, _LONGEST_TRACK = 4, 100
_LARGEST_POINT = 6

Joins = tuple[tuple[Wiring, tuple[int, ...]], ...]


def kinds_joined(wiring: Wiring, variables: Variables) -> tuple[int, ...]:
    kinds = tuple(variables.kind_of(name, "The variables of Factors") for name in wiring.names)
    counts = [variables.kinds[kind].variables for kind in kinds]
    for count, highest in zip(counts, wiring.indices.max(1), strict=True):
        if highest >= count:
            raise ValueError(
                f"The variables of Factors has index {highest}, but values holds {count} of that "
                "kind. Give a value for each variable, and count them from 0."
            )
    return kinds


@lru_cache(maxsize=32)
def incidence_of(joins: Joins, kinds: tuple[Kind, ...]) -> Incidence:
    indices = tuple(tuple(wiring.indices) for wiring, _ in joins)
    return Incidence(indices, tuple(slot_kinds for _, slot_kinds in joins), kinds)


@lru_cache(maxsize=8)
def structure_of(
    joins: Joins, kinds: tuple[Kind, ...], linear_solver: str | None, on_host: bool
) -> Structure:
    incidence = incidence_of(joins, kinds)
    structure = Structure(
        incidence, _solver(incidence, linear_solver, HOST if on_host else COMPILED)
    )
    if on_host:
        return structure
    # These arrays outlive any trace that may be under way.
    with jax.ensure_compile_time_eval():
        return cast(Structure, jax.device_put(structure))


def _solver(incidence: Incidence, name: str | None, machine: Machine) -> Solver:
    separable = schur.separable_kinds(incidence)
    found: Solver | None
    if name is None:
        kind = next((kind for kind in separable if _are_points(incidence, kind)), None)
        found = None if kind is None else schur.Schur.of(incidence, kind, machine, _LARGEST_FACTOR)
        return found or Direct.of(incidence, machine, _LARGEST_FACTOR) or Iterative()
    if name == "cg":
        return Iterative()
    if name == "schur" and separable:
        found = schur.Schur.of(incidence, separable[0], machine, _LARGEST_POSSIBLE)
    elif name == "cholesky":
        found = Direct.of(incidence, machine, _LARGEST_POSSIBLE)
    else:
        raise ValueError(
            f"Options.linear_solver is {name!r}. For a graph use 'cholesky' or 'cg', or 'schur' if "
            "there is a kind of variable of which no factor joins two."
        )
    if found is None:
        raise ValueError("This graph is too large to factor. Solve it with linear_solver='cg'.")
    return found


def _are_points(incidence: Incidence, kind: int) -> bool:
    count, dim = incidence.kinds[kind]
    others = np.sum([each.variables for each in incidence.kinds]) - count
    links, pairs = schur.count_pairs(incidence, kind)
    are_many = count >= _POINTS_A_CAMERA * others
    return bool(are_many and dim <= _LARGEST_POINT and pairs <= _LONGEST_TRACK * links)
