"""Choosing the solver for a structure. The choice is cached, for the host and for compiled code."""

from functools import lru_cache

import jax

from jaxlm.linear.sparse.banded import direct_solver
from jaxlm.linear.sparse.blocks import Incidence
from jaxlm.linear.sparse.cholesky import Direct
from jaxlm.linear.sparse.matrix import joined
from jaxlm.linear.sparse.model import Iterative, Solver
from jaxlm.linear.sparse.plan import COMPILED, HOST, CostModel
from jaxlm.linear.sparse.schur import Schur, count_pairs, separable_kinds

# A Cholesky factor of more entries is left to CG. In float64, it and its matrix take 2.4 GB.
_LARGEST_FACTOR = 150_000_000
# Beyond this, the positions of a factor's blocks would not fit in 32 bits.
_LARGEST_POSSIBLE = 2**31 - 1
# A kind of variable is eliminated first, as points are, if it outnumbers the rest by this factor.
_POINTS_PER_CAMERA = 4
# Eliminating a point joins all pairs of the nodes that see it, so on average they must be few.
_LONGEST_TRACK = 100
# The most coordinates of a point, whose own block is inverted.
_LARGEST_POINT = 6


@lru_cache(maxsize=8)
def solver_for(incidences: tuple[Incidence, ...], name: str | None, on_host: bool) -> Solver:
    """For the rows of all the `incidences`. `name` is the option `linear_solver`."""
    solver = _named_solver(joined(*incidences), name, HOST if on_host else COMPILED)
    if not on_host:
        # These arrays outlive any trace that may be under way.
        with jax.ensure_compile_time_eval():
            solver = jax.device_put(solver)
    return solver


def _named_solver(incidence: Incidence, name: str | None, machine: CostModel) -> Solver:
    if name is None:
        return default_solver(incidence, machine)
    if name == "cg":
        return Iterative()
    found: Solver | None
    if name == "schur" and (separable := separable_kinds(incidence)):
        found = Schur.of(incidence, separable[0], machine, _LARGEST_POSSIBLE)
    elif name == "cholesky":
        found = Direct.of(incidence, machine, _LARGEST_POSSIBLE)
    else:
        raise ValueError(
            f"Options.linear_solver is {name!r}. For a graph use 'cholesky' or 'cg', or 'schur' if "
            "there is a kind of variable of which no factor joins two."
        )
    if found is None:
        raise ValueError("This problem is too large to factor. Solve it with linear_solver='cg'.")
    return found


def default_solver(
    incidence: Incidence, machine: CostModel, largest_factor: int = _LARGEST_FACTOR
) -> Solver:
    """Schur for a bundle adjustment, else Cholesky, or CG if the factor has too many entries."""
    if _products(incidence) > largest_factor:
        return Iterative()
    points = next((k for k in separable_kinds(incidence) if _are_points(incidence, k)), None)
    schur = None if points is None else Schur.of(incidence, points, machine, largest_factor)
    return schur or direct_solver(incidence, machine, largest_factor) or Iterative()


def _products(incidence: Incidence) -> int:
    """How many blocks the factors add to JᵀJ."""
    return sum(len(slots[0]) * len(slots) ** 2 for slots in incidence.indices)


def _are_points(incidence: Incidence, kind: int) -> bool:
    count, dim = incidence.kinds[kind]
    others = sum(each.variables for each in incidence.kinds) - count
    links, pairs = count_pairs(incidence, kind)
    are_many = count >= _POINTS_PER_CAMERA * others
    return bool(are_many and dim <= _LARGEST_POINT and pairs <= _LONGEST_TRACK * links)
