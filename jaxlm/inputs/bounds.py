"""`bounds` and `fixed`, as a `Box` over the flat coordinates."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeGuard

import jax
import numpy as np

from jaxlm.core.bounds import Box
from jaxlm.extras import warn
from jaxlm.inputs.arrays import Precision, Shape, as_array, broadcasts, is_concrete, to_check
from jaxlm.inputs.labels import aligned_with_start, as_dict_if_named, labels_of
from jaxlm.inputs.layout import Layout, as_batch, with_arrays
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, HostArray, namespace
from jaxlm.problems.batched import Batch, assemble
from jaxlm.pytrees import PyTree

# (lower, upper), or such a pair for some names.
Bounds = tuple[PyTree, PyTree] | Mapping[str, PyTree]


def read_box(
    bounds: object,
    fixed: object,
    layout: Layout,
    start: Batch[Point],
    precision: Precision,
    batch: Shape | None,
) -> Batch[Box] | None:
    if bounds is None and fixed is None:
        return None
    bounds = (None, None) if bounds is None else as_sides(bounds)
    if not is_pair(bounds):
        raise ValueError(
            "bounds must be a pair (lower, upper), each a scalar or shaped like the parameters, or "
            "a dict from names to such pairs."
        )
    lower = precision.cast(per_coordinate(bounds[0], -np.inf, "bounds[0]", layout, batch))
    upper = precision.cast(per_coordinate(bounds[1], np.inf, "bounds[1]", layout, batch))
    _check_room(lower, upper, layout)
    at = start.stacked.coordinates
    if layout.size == 2:
        _warn_of_pairs(bounds, lower, upper, at)
    if fixed is not None:
        held = per_coordinate(_names_as_mask(fixed), False, "fixed", layout, batch)
        if at.ndim > 1 and batch is not None:
            at = at.reshape((*batch, layout.size))
        xp = namespace(at, held, lower, upper)
        at, held, lower, upper = xp.broadcast_arrays(at, held, lower, upper)
        # What is fixed keeps its value, even outside the bounds.
        held = (held != 0) & (lower <= upper)
        lower, upper = xp.where(held, at, lower), xp.where(held, at, upper)
    return assemble(Box, as_batch(lower, 1, batch), as_batch(upper, 1, batch))


def is_pair(bounds: object) -> TypeGuard[Sequence[object]]:
    if isinstance(bounds, Mapping | str | set) or getattr(bounds, "ndim", 1) == 0:
        return False
    return hasattr(bounds, "__len__") and len(bounds) == 2


def as_sides(bounds: object, name: str = "bounds") -> object:
    """Bounds by name as (lower, upper), each a dict. Any others stay as they are."""
    if not isinstance(bounds, Mapping):
        return bounds
    lower, upper = {}, {}
    for key, given in bounds.items():
        pair = (None, None) if given is None else as_sides(given, f"{name}[{key!r}]")
        if not is_pair(pair):
            raise ValueError(f"{name}[{key!r}] must be a pair (lower, upper). Either may be None.")
        lower[key], upper[key] = pair
    return lower, upper


def centre_of_bounds(bounds: object, fixed: object, name: str) -> PyTree:
    """A start from the bounds alone."""
    remedy = f"{name} is None, so bounds must be finite and name or list every parameter"
    if not is_pair(bounds := as_sides(bounds)):
        raise ValueError(f"{remedy}: (lower, upper).")
    if fixed is not None:
        raise ValueError(
            f"{name} is None, so fixed parameters have no value. Give them equal bounds."
        )
    sides = bounds[0], aligned_with_start(bounds[1], bounds[0], "bounds")
    lower, upper = (with_arrays(side, "bounds") for side in sides)
    try:
        if jax.tree.structure(lower).num_nodes < jax.tree.structure(upper).num_nodes:
            lower, upper = upper, lower
        with np.errstate(invalid="ignore"):
            upper = jax.tree.broadcast(upper, lower)
            centre = jax.tree.map(lambda a, b: a / 2 + b / 2, lower, upper)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{remedy}, on both sides.") from error
    leaves = jax.tree.leaves(centre)
    if not leaves or (is_concrete(leaves) and not all(np.isfinite(a).all() for a in leaves)):
        raise ValueError(f"{remedy}. Otherwise give a start.")
    # Arithmetic with a labelled side gives the centre its labels.
    labelled: PyTree = next((side for side in sides if labels_of(side)), None)
    return centre if labelled is None else 0 * labelled + centre


def _check_room(lower: Array, upper: Array, layout: Layout) -> None:
    if is_concrete(lower, upper):
        sides = to_check(lower), to_check(upper)
        low, high = namespace(sides).broadcast_arrays(*sides)
        wrong = ~((low <= high) & (low < np.inf) & (high > -np.inf)).reshape(-1, layout.size)
        # In a batch, a few fits with bad bounds get a status instead.
        if wrong.size and wrong.any(axis=1).all():
            raise ValueError(
                f"bounds leave no room for {layout.name_of(int(np.argmax(wrong[0])))}: the lower "
                "bound is above the upper one, or NaN. Give bounds as (lower, upper)."
            )


def _warn_of_pairs(bounds: Sequence[object], lower: Array, upper: Array, start: Array) -> None:
    """For two parameters, a pair for each has the same shape as (lower, upper)."""
    is_two_pairs = all(isinstance(side, list | tuple) and len(side) == 2 for side in bounds)
    is_ambiguous = is_two_pairs and lower.shape == upper.shape == (2,)
    if not (is_ambiguous and is_concrete(lower, upper, start)):
        return
    sides, at = np.array([lower, upper]), np.asarray(start).reshape(-1, 2)

    def holds_start(box: HostArray) -> bool:
        return bool(((box[:1] <= at) & (at <= box[1:])).all())

    if holds_start(sides.T) and not holds_start(sides):
        warn(
            f"bounds are read as (lower, upper), so the parameters lie within {sides.T.tolist()}, "
            "and the start does not. If you meant a pair for each parameter, give "
            "tuple(zip(*bounds))."
        )


def _names_as_mask(fixed: Any) -> object:
    names = [fixed] if isinstance(fixed, str) else fixed
    may_be_text = getattr(fixed, "ndim", 0) == 1 and fixed.dtype.kind in "OU"
    is_collection = may_be_text or isinstance(names, list | tuple | set | frozenset)
    if is_collection and all(isinstance(name, str) for name in names):
        return dict.fromkeys(names, True) or None
    for leaf in jax.tree.leaves(fixed):
        if as_array(leaf, "fixed").dtype != bool:
            raise TypeError("fixed must hold booleans or parameter names, such as fixed=['a'].")
    return fixed


def per_coordinate(
    spec: object, default: float, name: str, layout: Layout, batch: Shape | None
) -> Any:
    """A value for each coordinate, from a dict by names or a prefix of the parameters' tree."""
    spec = as_dict_if_named(spec, layout.labels)
    if isinstance(spec, Mapping) and layout.labels is not None:
        _check_names(spec, layout.labels, name)
        entries = (spec.get(label) for label in layout.labels)
        spec = stack_entries([default if entry is None else entry for entry in entries], name)
    specs = _for_each_leaf(spec, layout.tree.unflatten(range(len(layout.leaves))), name)
    pieces = []
    for position, slot in zip(layout.positions, layout.slots, strict=True):
        piece = _as_piece(specs[position], default, name, batch)
        if slot.kind == "manifold":
            piece = _for_element(piece, default, name, len(slot.shape), batch)
        if not broadcasts(piece.shape, (batch or ()) + slot.shape):
            per_fit = "" if batch is None else f", or {batch + slot.shape} to give it for each fit"
            raise ValueError(
                f"{name} has shape {piece.shape}. Use a scalar, or shape {slot.shape}{per_fit}."
            )
        pieces.append(piece)
    return layout.join(pieces, batch)


def _as_piece(spec: object, default: float, name: str, batch: Shape | None) -> Array:
    if isinstance(spec, Mapping):
        raise ValueError(f"{name} uses names, but these parameters have none. Give an array.")
    if isinstance(spec, list | tuple):
        spec = [default if entry is None else entry for entry in spec]
        if batch is not None and len({np.shape(entry) for entry in spec}) > 1:
            return stack_entries(spec, name)
    return as_array(default if spec is None else spec, name)


def stack_entries(entries: Sequence[object], name: str) -> Array:
    """A vector of which some entries are shared and some given for each fit."""
    arrays = [as_array(entry, name) for entry in entries]
    xp = namespace(arrays)
    return xp.stack(xp.broadcast_arrays(*arrays), -1)


def _for_element(piece: Array, default: float, name: str, ndim: int, batch: Shape | None) -> Array:
    """A manifold element can be fixed, but not bounded."""
    if isinstance(default, bool):
        # One flag may stand for all the tangent coordinates of each element in an array.
        whole = 0 < piece.ndim < ndim or (batch is not None and piece.shape == batch)
        return piece[..., None] if whole else piece
    if is_concrete(piece) and np.any(np.asarray(piece) != default):
        raise ValueError(
            f"{name} limits a manifold element. Give None for it, and use a constraint."
        )
    return np.asarray(default)


def _check_names(spec: Iterable[object], known: Collection[str], name: str) -> None:
    unknown = [key for key in spec if key not in known]
    if unknown:
        # Bounds by name have no side that the user would recognise.
        name = name.partition("[")[0]
        raise ValueError(f"{name} names {unknown[0]!r}, which is no parameter. Use {list(known)}.")


def _children(node: object) -> dict[str, object] | None:
    if jax.tree.structure(node).node_data() is None:
        return None
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {jax.tree_util.keystr(path, simple=True): child for path, child in pairs}


def _for_each_leaf(spec: Any, node: object, name: str) -> list[object]:
    """The part of `spec` that applies to each leaf of the tree `node`; None where it has none."""
    wanted = _children(node)
    if wanted is None:
        return [spec]
    if not jax.tree.leaves(node):
        return []
    if isinstance(node, list | tuple) and getattr(spec, "ndim", 0) == 1:
        spec = list(spec)
    spec = as_dict_if_named(spec, list(wanted))
    given = None if spec is None else _children(spec)
    if given is None:
        return [spec] * len(jax.tree.leaves(node))
    if isinstance(spec, list | tuple) and given.keys() != wanted.keys():
        if not isinstance(node, list | tuple) or len(node) != len(spec):
            raise ValueError(
                f"{name} does not match the parameters, whose parts are {list(wanted)}. Give a "
                "scalar, or the same structure."
            )
        given = dict(zip(wanted, spec, strict=True))
    _check_names(given, wanted, name)
    return [leaf for key in wanted for leaf in _for_each_leaf(given.get(key), wanted[key], name)]
